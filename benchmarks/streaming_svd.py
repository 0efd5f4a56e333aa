"""The error of one pass at the defaults, as a multiple of the best error at that rank."""

import statistics

import torch

import torch_randnla as rla
from benchmarks.data import fashion_mnist
from benchmarks.harness import parse, print_table

SEEDS = 3


def problems(tiny):
    n, X = 100 if tiny else 1000, fashion_mnist(tiny=tiny)[0].flatten(1)
    yield "Fashion-MNIST", X, 2 if tiny else 50
    yield "Fashion-MNIST", X, 10
    j, ones = torch.arange(2.0, n - 8), torch.ones(10)
    # Diagonal matrices are the hardest for sparse sketches.
    for name, tail in {"j^-0.5": j**-0.5, "j^-1": 1 / j, "10^(-0.1j)": 10 ** (-0.1 * j)}.items():
        yield f"diagonal: ten ones, then {name}", torch.cat((ones, tail)).diag(), 10
    signal = torch.randn(n, 10) @ torch.randn(10, n)
    yield "rank 10 plus noise", signal + torch.randn(n, n), 10
    yield "rank 10 plus noise", signal + torch.randn(n, n), 1


def measure(A, rank, method, best):
    ratios, estimates = [], []
    for seed in range(SEEDS):
        stream = rla.StreamingSVD(A.shape, rank, method=method, seed=seed)
        U, S, Vh = result = stream.update_from(A.split(2000)).compute()
        pairs = zip(A.split(2000), (U * S).split(2000), strict=True)
        error = (
            sum(float((rows - left @ Vh).double().square().sum()) for rows, left in pairs) ** 0.5
        )
        ratios.append(error / float(best[rank:].sum().sqrt()))
        estimates.append(float(result.error * best.sum().sqrt()) / error)
    held = sum(buffer.numel() for buffer in stream.buffers()) / A.numel()
    return statistics.mean(ratios), max(ratios), statistics.mean(estimates), held


if __name__ == "__main__":
    torch.manual_seed(0)
    rows = []
    for name, A, rank in problems(parse().tiny):
        gram = sum(part.double().T @ part.double() for part in A.split(5000))
        best = torch.linalg.eigvalsh(gram).flip(0).clamp_min(0)
        for method in ("three_sketch", "two_sketch"):
            rows.append((name, rank, method, *measure(A, rank, method, best)))
    header = ["error / best", "worst seed", "estimated / true error", "sketch / data"]
    print_table(["matrix", "rank", "method", *header], rows)
