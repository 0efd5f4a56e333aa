"""Find the training images that most help and harm a prediction (Koh and Liang, 2017).

Removing example i changes the loss at a test image by about g_test'(G + λI)⁻¹g_i / n, where G is
the Gauss-Newton matrix of the training loss. The script checks that by training again without it.
"""

import argparse
import copy

import torch
import torch.nn.functional as F
from figures import new_axes
from real_data import mnist, output_path
from torch import nn

import torch_randnla as rla

RIDGE = 1e-2
SHOWN = 3


def fit(model, X, y, weights):
    optimizer = rla.optim.NewtonSketch(model.parameters(), weight_decay=RIDGE)
    for _ in range(30):
        optimizer.step(lambda: (weights * F.cross_entropy(model(X), y, reduction="none")).mean())
        if optimizer.converged:
            break
    return model


def gradients(model, X, y):
    """An operator with one row for each example."""

    def losses(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1], reduction="none")

    return rla.Jacobian(model, (X, y), batch_output=losses)


def main(small=False):
    torch.manual_seed(0)
    images, labels = mnist()
    n, pool = (200, 7) if small else (2000, 2)
    pixels = F.avg_pool2d(images, pool).flatten(1).double()
    X, y = pixels[:n], labels[:n]
    model = fit(nn.Linear(X.shape[1], 10).double(), X, y, torch.ones(n))

    def test_loss(model, index):
        return F.cross_entropy(model(pixels[index]), labels[index], reduction="none").detach()

    test = n + int((test_loss(model, slice(n, n + 200)) - 1.5).abs().argmin())
    G = rla.GaussNewton(model, (X, y), nn.CrossEntropyLoss())
    g_test = gradients(model, pixels[test, None], labels[test, None]).T.to_dense()[:, 0]
    result = rla.solve(G, g_test, shift=RIDGE)
    influence = gradients(model, X, y) @ result.solution / n
    print(f"Solved for {len(g_test)} parameters in {result.iterations} iterations.")

    order = influence.argsort(descending=True).tolist()
    chosen = order[:SHOWN] + order[-SHOWN:]
    print("image  label  predicted change  after retraining")
    for i in (chosen[0], chosen[-1]):
        without = fit(copy.deepcopy(model), X, y, torch.arange(n) != i)
        change = test_loss(without, test) - test_loss(model, test)
        print(f"{i:5d}  {y[i]:5d}  {influence[i]:16.4f}  {change:16.4f}")

    axes = new_axes(1 + len(chosen), size=(9, 1.8))
    titles = [f"test: {labels[test]}", *(f"{y[i]}: {influence[i]:+.3f}" for i in chosen)]
    for ax, i, title in zip(axes, [test, *chosen], titles, strict=True):
        ax.imshow(images[i, 0], cmap="gray_r")
        ax.set_title(title)
        ax.axis("off")
    axes[0].figure.savefig(output_path("influence_functions.png"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="200 tiny images")
    main(parser.parse_args().small)
