"""`rla.lstsq` against LAPACK. Name the parts to run: tall, ill, small, product, scaling."""

import argparse

import torch

import torch_randnla as rla
from benchmarks.harness import describe_machine, extra_memory, parse, print_table, race, timed
from torch_randnla.backends.normal import normal_residual


def problem(m, n, condition, noise=1e-2):
    """Singular values spaced logarithmically, and b = Ax plus noise relative to ‖Ax‖."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator).double()

    sigma = condition ** -torch.linspace(0, 1, n, dtype=torch.float64)
    mixing = sigma[:, None] * torch.linalg.qr(normal(n, n))[0]
    A = torch.empty(m, n, dtype=torch.float64)
    for rows in A.split(10_000):
        # Gaussian columns are nearly orthogonal once there are many rows.
        left = normal(len(rows), n)
        torch.mm(left if m > 10_000 else torch.linalg.qr(left)[0], mixing, out=rows)
    b = A @ normal(n, 1)
    return A, b + noise * b.norm() / m**0.5 * normal(m, 1)


def backward_errors(A, b, solutions):
    """Karlson and Waldén's estimate, from the R factor of all of A and none of our code."""
    R = torch.linalg.qr(torch.cat([torch.linalg.qr(B, mode="r")[1] for B in A.split(20_000)]), "r")
    _, sigma, Vh = torch.linalg.svd(R[1])
    for x in solutions:
        r, size = b - A @ x, torch.hypot(b.norm(), sigma.norm() * x.norm())
        weights = torch.hypot(sigma, sigma.norm() * r.norm() / size)
        yield float((Vh @ (A.T @ r) / weights[:, None]).norm() / size)


def gels(A, b):
    return torch.linalg.lstsq(A, b, driver="gels")


def tall(tiny, shapes=((200_000, 500, 1e6), (100_000, 1000, 1e6)), repeats=3):
    rows = []
    if tiny:
        shapes = [(m // 100, n // 50, condition) for m, n, condition in shapes]
    else:
        rla.lstsq(*problem(20_000, 50, 1e10))
    for m, n, condition in shapes:
        A, b = problem(m, n, condition)
        results = {}

        def recording(name, solve, results=results):
            return lambda: results.update({name: solve()})

        solvers = {
            "gels": lambda A=A, b=b: gels(A, b).solution.clone(),
            "auto": lambda A=A, b=b: rla.lstsq(A, b, seed=0),
            "spir": lambda A=A, b=b: rla.lstsq(A, b, "spir", seed=0),
        }
        times = race({name: recording(name, f) for name, f in solvers.items()}, repeats, False)
        solutions = [getattr(result, "solution", result) for result in results.values()]
        for name, error in zip(results, backward_errors(A, b, solutions), strict=True):
            label = f"auto ({results[name].method})" if name == "auto" else name
            iterations = getattr(results[name], "iterations", "")
            speedup = times["gels"] / times[name]
            rows.append(
                [f"{m:,}×{n:,}", f"{condition:.0e}", label, iterations, times[name], speedup, error]
            )
    header = ["shape", "condition", "solver", "iterations", "seconds", "speed-up", "backward error"]
    print_table(header, rows)


def ill(tiny):
    tall(tiny, [(200_000, 500, 1e10)], repeats=1)


def small(tiny):
    rows = []
    shapes = [
        (100, 10),
        (1000, 50),
        (200, 200),
        (2000, 100),
        (600, 500),
        (1000, 1000),
        (2000, 1500),
    ]
    for m, n in shapes[:1] if tiny else [*shapes, (4000, 1000), (20_000, 200)]:
        for condition in (1e2, 1e10):
            A, b = problem(m, n, condition)
            contenders = {
                "gels": lambda A=A, b=b: gels(A, b),
                "ours": lambda A=A, b=b: rla.lstsq(A, b, seed=0),
            }
            times = race(contenders, repeats=3 if m * n * n > 5e8 else 15)
            method = rla.lstsq(A, b, seed=0).method
            gels_ms, ours_ms = 1e3 * times["gels"], 1e3 * times["ours"]
            rows.append(
                [f"{m:,}×{n:,}", f"{condition:.0e}", method, gels_ms, ours_ms, gels_ms / ours_ms]
            )
    print_table(["shape", "condition", "method", "gels, ms", "ours, ms", "times faster"], rows)


def product(tiny):
    rows, storage = [], torch.empty(10_000 if tiny else 100_000_000, dtype=torch.float64).uniform_()
    for A in (*(storage.view(-1, n) for n in (500, 1000, 20)), storage.view(500, -1).T):
        label = f"{len(A):,}×{A.shape[1]:,}" + ("" if A.is_contiguous() else ", column-major")
        x = torch.randn(A.shape[1], 1, dtype=A.dtype)
        contenders = {
            "read": storage.sum,
            "two": lambda A=A, x=x: A.T @ (A @ x),
            "fused": lambda A=A, x=x: normal_residual(A, x, None),
        }
        times = race(contenders)
        rows.append([label, *(1e3 * t for t in times.values()), times["fused"] / times["two"]])
    print_table(["shape", "one read, ms", "A.T @ (A @ x), ms", "fused, ms", "fused / two"], rows)


def scaling(tiny):
    most, n = (2000, 10) if tiny else (2_000_000, 100)
    rows, (whole, rhs) = [], problem(most, n, 1e6)
    for method in ("auto", "spir"):
        rla.lstsq(whole[:20_000], rhs[:20_000], method)
        for m in (most // 10, most):

            def solve(m=m, method=method):
                return rla.lstsq(whole[:m], rhs[:m], method, seed=0)

            memory = extra_memory(solve)
            seconds = min(timed(solve)[0] for _ in range(2))
            rows.append([method, f"{m:,}×{n}", seconds, whole[:m].nbytes / 1e6, memory / 1e6])
    print_table(["method", "shape", "seconds", "A, MB", "extra memory, MB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tall, ill, small, product, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    args = parse(parser)
    describe_machine()
    for name in args.parts:
        parts[name](args.tiny)
