"""Seconds to bring a logistic regression on Fashion-MNIST within 1e-8 of its minimum."""

import argparse
import statistics
import warnings

import torch
import torch.nn.functional as F
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import torch_randnla as rla
from benchmarks.curves import draw, record, seconds_to
from benchmarks.data import fashion_mnist
from benchmarks.harness import describe_machine, parse, print_table, timed

RIDGE, MINIMUM, GOAL = 1e-5, 0.175735431246, 1e-8


class Problem:
    def __init__(self, tiny):
        images, labels = fashion_mnist(tiny=tiny)
        self.X = (255 * images).round().flatten(1).double() / 255
        self.y, self.minimum = (labels == 6).double(), MINIMUM
        if tiny:
            self.X, self.minimum = self.X[:, 400:410].contiguous(), 0.0
            fit, loss = self.in_sklearn(20)
            fit()
            self.minimum = loss()

    def loss(self, w):
        return F.binary_cross_entropy_with_logits(self.X @ w, self.y) + RIDGE / 2 * w @ w

    @torch.no_grad()
    def excess(self, w):
        return max(float(self.loss(w)) - self.minimum, 1e-12)

    def in_torch(self, make, **limits):
        """Both torch optimizers get this same closure."""
        w = torch.zeros(self.X.shape[1], dtype=self.X.dtype, requires_grad=True)
        optimizer = make([w])

        def closure():
            optimizer.zero_grad()
            loss = self.loss(w)
            loss.backward()
            return loss

        return record(lambda: optimizer.step(closure), lambda: self.excess(w), goal=GOAL, **limits)

    def in_sklearn(self, iterations, warm_start=False):
        """A function that runs so many iterations, and one that gives the excess loss then."""
        model = LogisticRegression(
            C=1 / (RIDGE * len(self.X)),
            fit_intercept=False,
            solver="newton-cholesky",
            tol=0,
            max_iter=iterations,
            warm_start=warm_start,
        )

        def excess():
            w = getattr(model, "coef_", [[0.0] * self.X.shape[1]])[0]
            return self.excess(torch.as_tensor(w, dtype=self.X.dtype))

        return lambda: model.fit(self.X.numpy(), self.y.numpy()), excess


def lbfgs(params):
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
    return torch.optim.LBFGS(params, max_iter=40, line_search_fn="strong_wolfe", **tolerances)


def main(repeats, patience, tiny):
    describe_machine()
    warnings.simplefilter("ignore", ConvergenceWarning)
    torch.manual_seed(0)
    problem = Problem(tiny)
    problem.in_torch(rla.optim.NewtonSketch, steps=1)
    # This finds the fewest iterations that will do. They are then timed in a single call.
    stepwise = record(*problem.in_sklearn(1, warm_start=True), steps=20, goal=GOAL)
    ours, theirs = [], []
    for _ in range(repeats):
        ours.append(problem.in_torch(rla.optim.NewtonSketch, steps=30))
        fit, excess = problem.in_sklearn(len(stepwise) - 1)
        theirs.append(timed(fit)[0])
        assert max(excess(), ours[-1][-1][1]) <= GOAL
    print("NewtonSketch:", *(f"{curve[-1][0]:.2f} s in {len(curve) - 1} steps;" for curve in ours))
    median = sorted(ours, key=lambda curve: curve[-1][0])[repeats // 2]
    seconds, peer = median[-1][0], statistics.median(theirs)
    curves = {
        "NewtonSketch": median,
        "scikit-learn newton-cholesky": [(t * peer / stepwise[-1][0], e) for t, e in stepwise],
        "torch.optim.LBFGS": problem.in_torch(lbfgs, seconds=patience * seconds),
    }
    print_table(
        ["optimizer", "seconds", "loss above the minimum", "reached 1e-8", "time over ours"],
        [
            [name, *curve[-1], seconds_to(curve, GOAL) is not None, curve[-1][0] / seconds]
            for name, curve in curves.items()
        ],
    )
    draw("optim_logistic", {"loss above the minimum": curves})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--patience", type=float, default=8, help="L-BFGS's time, over ours")
    main(**vars(parse(parser, repeats=1, patience=1)))
