"""KernelRidge and KernelPCA beside scikit-learn's, on 5,000 MNIST images in float64.

Predictions and scores are compared on new points: 500 of the images, moved by one pixel.
"""

import argparse

import numpy as np
import sklearn.decomposition
import sklearn.kernel_ridge
import torch

from benchmarks.harness import describe_machine, parse, print_table, timed
from examples.real_data import mnist
from torch_randnla.kernels import KernelPCA, KernelRidge

BANDWIDTH, RIDGE, RANK = 6.0, 0.01, 10
RBF = {"kernel": "rbf", "gamma": 0.5 / BANDWIDTH**2}


def difference(actual, expected):
    return float(np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected))


def fit_in_turn(models, data, repeats):
    """The least seconds that each fit takes."""
    rounds = [
        {k: timed(lambda m=m: m.fit(*data))[0] for k, m in models.items()} for _ in range(repeats)
    ]
    return {name: min(times[name] for times in rounds) for name in models}


def ridge(X, Y, new, repeats, preconditioner_rank):
    models = {"scikit-learn": sklearn.kernel_ridge.KernelRidge(RIDGE, **RBF)}
    for rank in (None, preconditioner_rank):
        for rtol in (1e-4, 1e-10):
            name = f"rtol={rtol:g}" + (f", preconditioner_rank={rank}" if rank else "")
            options = {"rtol": rtol, "preconditioner_rank": rank, "seed": 0}
            models[name] = KernelRidge("gaussian", BANDWIDTH, RIDGE, **options)
    seconds = fit_in_turn(models, (X, Y), repeats)
    expected = models["scikit-learn"].predict(new)
    rows = [
        [name, getattr(m, "iterations", ""), difference(m.predict(new), expected), seconds[name]]
        for name, m in models.items()
    ]
    print_table(["KernelRidge", "iterations", "difference", "seconds"], rows)


def pca(X, new, repeats):
    models = {
        f"scikit-learn, {solver}": sklearn.decomposition.KernelPCA(
            RANK, eigen_solver=solver, random_state=0, **RBF
        )
        for solver in ("arpack", "randomized")
    }
    for rtol in (1e-4, 1e-10):
        models[f"exact, rtol={rtol:g}"] = KernelPCA(RANK, bandwidth=BANDWIDTH, rtol=rtol, seed=0)
    for method in ("nystrom", "random_features", "streaming"):
        models[method] = KernelPCA(RANK, bandwidth=BANDWIDTH, method=method, seed=0)
    seconds = fit_in_turn(models, (X,), repeats)
    reference = models["scikit-learn, arpack"]
    expected, rows = reference.transform(new), []
    for name, model in models.items():
        scores = np.asarray(model.transform(new))
        values = model.eigenvalues if isinstance(model, KernelPCA) else model.eigenvalues_
        errors = (
            difference(values, reference.eigenvalues_),
            difference(scores * np.sign((scores * expected).sum(0)), expected),
        )
        rows.append([name, *errors, seconds[name]])
    print_table(["KernelPCA", "eigenvalues", "scores", "seconds"], rows)


def main(points, repeats, tiny):
    describe_machine()
    images, labels = (tensor[:points] for tensor in mnist())
    X, new = (z.flatten(1).double().numpy() for z in (images, images[:500].roll(1, -1)))
    ridge(X, torch.eye(10).double()[labels].numpy(), new, repeats, 20 if tiny else 700)
    pca(X, new, repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=2)
    main(**vars(parse(parser, points=60, repeats=1)))
