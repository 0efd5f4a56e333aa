"""The log-determinant of a 10,000-point kernel matrix, beside GPyTorch's linear_operator.

python -m benchmarks.logdet_speed

The matrix is stored in float32: a Gaussian kernel on Fashion-MNIST images, at the median
distance, plus 0.01·I. The reference is its Cholesky factorization in float64.
"""

import argparse
import functools
import statistics

import linear_operator
import torch
from linear_operator import settings

import torch_randnla as rla
from benchmarks.data import fashion_mnist
from benchmarks.harness import describe_machine, parse, print_table, timed

NOISE = 0.01


def kernel_matrix(n, tiny):
    X = fashion_mnist(tiny=tiny)[0][:n].flatten(1)
    K = torch.cdist(X, X).square_().fill_diagonal_(0)
    return K.div_(-2 * K[:1000, :1000].median()).exp_()


def cholesky(K, dtype):
    A = K.to(dtype, copy=True)
    A.diagonal().add_(NOISE)
    return 2 * torch.linalg.cholesky(A.T, out=A.T).diagonal().double().log().sum()


def ours(K, seed, **options):
    return rla.logdet(K, shift=NOISE, seed=seed, **options)


def theirs(K, seed, rank, probes, steps):
    torch.manual_seed(seed)
    with (
        settings.max_preconditioner_size(rank),
        settings.min_preconditioning_size(0),
        settings.num_trace_samples(probes),
        settings.max_lanczos_quadrature_iterations(steps),
    ):
        return linear_operator.to_linear_operator(K).add_jitter(NOISE).logdet()


def contenders(K):
    found = {"ours, defaults (no preconditioner)": functools.partial(ours, K)}
    for rank, probes in ((400, 16), (700, 16), (1200, 32)):
        name = f"ours, rank {rank}, {probes} probes"
        found[name] = functools.partial(ours, K, rank=min(rank, len(K)), probes=probes)
    # The first are its defaults.
    for rank, probes, steps in ((15, 10, 20), (100, 16, 30), (100, 64, 30), (300, 32, 20)):
        name = f"linear_operator, rank {rank}, {probes} probes, {steps} steps"
        found[name] = functools.partial(theirs, K, rank=rank, probes=probes, steps=steps)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=5)
    args = parse(parser, points=30, runs=1)
    describe_machine()
    K = kernel_matrix(args.points, args.tiny)
    truth = float(cholesky(K, torch.float64))
    print(f"log det = {truth:.2f}\n")
    for warm_up in contenders(K[:900, :900]).values():
        warm_up(0)
    runs = {"Cholesky, float32": [timed(lambda: cholesky(K, torch.float32))]}
    for seed in range(args.runs):
        for name, estimate in contenders(K).items():
            runs.setdefault(name, []).append(timed(functools.partial(estimate, seed)))
    rows = []
    for name, results in runs.items():
        seconds, values = zip(*results, strict=True)
        error = statistics.fmean((float(value) - truth) ** 2 for value in values) ** 0.5
        rows.append([name, statistics.median(seconds), error])
    print_table(["method", "seconds", "RMS error"], rows)


if __name__ == "__main__":
    main()
