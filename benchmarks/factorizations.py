"""`rla.qr` and `rla.eig_normal` against torch.linalg. Name the parts to run: qr, blocks, eig."""

import argparse
import statistics

import torch

import torch_randnla as rla
from benchmarks.harness import describe_machine, parse, print_table, race, timed
from benchmarks.least_squares import problem


def qr(tiny):
    rows = []
    rla.qr(problem(1000 if tiny else 20_000, 100, 10)[0])
    A = problem(1000 if tiny else 1_000_000, 100, 1e12)[0]
    solvers = {"torch.linalg.qr": torch.linalg.qr, "rla.qr": rla.qr}
    times, errors = {name: [] for name in solvers}, {}
    for _ in range(3):
        for name, solver in solvers.items():
            seconds, (Q, R) = timed(lambda solver=solver: solver(A))
            times[name].append(seconds)
            if name not in errors:
                blocks = zip(A.split(10_000), Q.split(10_000), strict=True)
                residual = torch.stack([(a - q @ R).norm() for a, q in blocks]).norm() / A.norm()
                orthogonality = torch.linalg.matrix_norm(Q.T @ Q - torch.eye(100), 2)
                errors[name] = float(orthogonality), float(residual)
            del Q
    for name in solvers:
        seconds, peer = (statistics.median(times[key]) for key in (name, "torch.linalg.qr"))
        rows.append([name, seconds, peer / seconds, *errors[name]])
    print_table(["solver", "seconds", "speed-up", "‖Q'Q − I‖", "‖A − QR‖/‖A‖"], rows)


def blocks(tiny):
    """The shapes that other methods orthonormalize, which set where Cholesky QR takes over."""
    widths, rows = (4,) if tiny else (4, 8, 16, 32, 64, 256), []
    for dtype in (torch.float32, torch.float64):
        for m in (2000,) if tiny else (2000, 8000, 30_000, 200_000):
            ratios = []
            for n in widths:
                if m * n > 2e7:
                    ratios.append("")
                    continue
                X = torch.randn(m, n, dtype=dtype)
                contenders = {
                    "torch": lambda X=X: torch.linalg.qr(X),
                    "ours": lambda X=X: rla.qr(X, method="cholesky", seed=0),
                }
                times = race(contenders, repeats=3)
                ratios.append(times["torch"] / times["ours"])
            rows.append([str(dtype).removeprefix("torch."), f"{m:,}", *ratios])
    print_table(["dtype", "rows", *(f"{n} columns" for n in widths)], rows)


def eig(tiny):
    torch.manual_seed(0)
    n = 20 if tiny else 1000
    U = torch.linalg.qr(torch.randn(n, n, dtype=torch.complex128))[0]
    results = {}
    solvers = {
        "torch.linalg.eig": lambda: results.update({"torch.linalg.eig": torch.linalg.eig(U)}),
        "rla.eig_normal": lambda: results.update({"rla.eig_normal": rla.eig_normal(U)}),
    }
    times, rows = race(solvers, repeats=3, warm_up=False), []
    for name, (values, Q) in results.items():
        residual = float((U @ Q - Q * values).norm() / U.norm())
        rows.append([name, times[name], times["torch.linalg.eig"] / times[name], residual])
    print_table(["solver", "seconds", "speed-up", "‖UQ − QΛ‖/‖U‖"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (qr, blocks, eig)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    args = parse(parser)
    describe_machine()
    for name in args.parts:
        parts[name](args.tiny)
