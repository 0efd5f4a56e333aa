"""Fit a logistic regression with NewtonSketch, by changing one line of an L-BFGS script.

The task is to tell shirts from the rest of Fashion-MNIST.
"""

import argparse
import time

import torch
import torch.nn.functional as F
from figures import new_axes
from real_data import fashion_mnist, mnist, output_path

import torch_randnla as rla

RIDGE = 1e-5


def fit(make_optimizer, X, y, steps):
    """The seconds spent before each step, and the loss there."""
    w = torch.zeros(X.shape[1], dtype=X.dtype, requires_grad=True)
    optimizer = make_optimizer([w])

    def closure():
        optimizer.zero_grad()
        loss = F.binary_cross_entropy_with_logits(X @ w, y) + RIDGE / 2 * w.square().sum()
        loss.backward()
        return loss

    start = time.perf_counter()
    return [(time.perf_counter() - start, optimizer.step(closure).item()) for _ in range(steps)]


def main(small=False):
    images, labels = mnist() if small else fashion_mnist()
    X = (F.avg_pool2d(images, 4) if small else images).flatten(1).double()
    y = (labels == 6).double()
    runs = {
        "NewtonSketch": fit(rla.optim.NewtonSketch, X, y, 12),
        "L-BFGS": fit(lambda w: torch.optim.LBFGS(w, line_search_fn="strong_wolfe"), X, y, 8),
    }
    best = min(loss for run in runs.values() for _, loss in run)
    ax = new_axes()
    for name, run in runs.items():
        print(f"{name:13} loss {run[-1][1]:.12f} after {run[-1][0]:.1f} s")
        ax.semilogy(
            *zip(*((t, loss - best + 1e-16) for t, loss in run), strict=True), ".-", label=name
        )
    ax.set(xlabel="seconds", ylabel="loss above the best found")
    ax.legend()
    ax.figure.savefig(output_path("logistic_regression.png"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="5,000 shrunken MNIST digits")
    main(parser.parse_args().small)
