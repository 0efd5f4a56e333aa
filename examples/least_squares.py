"""Classify images by least squares on their pixels, and find those that the fit leans on most.

Fashion-MNIST by default, and scikit-learn's digits, which lack full rank, with --small.
"""

import argparse
import time

import torch
from figures import new_axes
from real_data import fashion_mnist, output_path

import torch_randnla as rla


def load(small):
    if not small:
        return fashion_mnist(), fashion_mnist(train=False)
    from sklearn.datasets import load_digits

    digits = load_digits()
    images, labels = torch.from_numpy(digits.images)[:, None] / 16, torch.from_numpy(digits.target)
    return (images[:1400], labels[:1400]), (images[1400:], labels[1400:])


def features(images):
    return torch.nn.functional.pad(images.flatten(1), (0, 1), value=1.0).double()


def main(small=False):
    (images, labels), (test_images, test_labels) = load(small)
    A, B = features(images), torch.nn.functional.one_hot(labels).double()
    test = features(test_images)

    def report(name, solve):
        start = time.perf_counter()
        X = solve().solution
        seconds = time.perf_counter() - start
        accuracy = ((test @ X).argmax(dim=1) == test_labels).double().mean()
        residual = (A @ X - B).norm() / B.norm()
        print(f"{name:<20}{seconds:6.2f} s   residual {residual:.10f}   accuracy {accuracy:.1%}")

    print(f"A is {len(A):,}×{A.shape[1]}, with {B.shape[1]} right-hand sides.")
    print(rla.lstsq(A, B, seed=0))
    report("torch.linalg.lstsq", lambda: torch.linalg.lstsq(A, B, driver="gelsd"))
    report("rla.lstsq", lambda: rla.lstsq(A, B, seed=0))
    if not small:
        report("sketch_and_solve", lambda: rla.lstsq(A, B, "sketch_and_solve", seed=0))

    # The solution is differentiable, so held-out data can say which way the ridge should move.
    ridge = torch.tensor(10.0, dtype=A.dtype, requires_grad=True)
    predictions = test @ rla.lstsq(A, B, ridge=ridge, seed=0).solution
    loss = (predictions - torch.nn.functional.one_hot(test_labels)).square().sum(dim=1).mean()
    loss.backward()
    print(f"At ridge 10 the test loss is {loss.item():.5f}, with derivative {ridge.grad:.2e}.")

    scores = rla.leverage_scores(A, seed=0)
    print(f"Leverage: median {scores.median():.4f}, largest {scores.max():.4f}.")
    order = scores.argsort()
    axes = new_axes(2, size=(9, 2.6))
    for ax, title, chosen in zip(
        axes, ("Lowest", "Highest"), (order[:12], order[-12:]), strict=True
    ):
        rows = [torch.cat(list(row), dim=1) for row in images[chosen, 0].split(6)]
        ax.imshow(torch.cat(rows), cmap="gray_r")
        ax.set_title(f"{title} leverage")
        ax.axis("off")
    axes[0].figure.savefig(output_path("leverage.png"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="run on a small data set")
    main(parser.parse_args().small)
