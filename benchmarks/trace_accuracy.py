"""The errors of the estimators and the coverage of their intervals. Nothing here is timed.

python -m benchmarks.trace_accuracy [errors] [coverage] [curves] [--matrices flat ...]
"""

import argparse
import functools

import torch
from sklearn.datasets import load_digits

import torch_randnla as rla
from benchmarks.harness import parse, print_table
from examples.real_data import output_path

N = 300
METHODS = ["hutchinson", "hutch++", "nystrom++", "xtrace", "xnystrace"]
INDEX = torch.arange(1, N + 1, dtype=torch.float64)
SPECTRA = {"flat": 3 - 2 * (INDEX - 1) / (N - 1), "i^-2": INDEX**-2, "0.7^i": 0.7**INDEX}
# The same experiment from a separate implementation, in the order of METHODS.
REFERENCE = {
    "flat": [3.6e-3, 2.0e-2, 1.6e-2, 4.9e-3, 3.5e-3],
    "i^-2": [1.4e-1, 2.8e-3, 3.3e-3, 1.5e-3, 1.2e-3],
    "0.7^i": [8.5e-2, 1.0e-3, 3.7e-4, 7.6e-5, 3.8e-7],
}


@functools.cache
def matrices():
    noise = torch.randn(N, N, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    U = torch.linalg.qr(noise).Q
    found = {name: (U * values) @ U.T for name, values in SPECTRA.items()}
    X = torch.from_numpy(load_digits().data[:N]) / 16
    return found | {"digits kernel": torch.exp(-(torch.cdist(X, X) ** 2) / 8)}


def relative_error(estimate, A, runs):
    values = torch.tensor([float(estimate(A, seed)) for seed in range(runs)], dtype=A.dtype)
    return float((values / A.trace() - 1).square().mean().sqrt())


def ours(method, matvecs, **options):
    return lambda A, seed: rla.trace(A, method, matvecs, seed=seed, **options)


def errors(names, runs=300):
    print(f"Relative RMS error at 48 products over {runs} runs, and its ratio to the reference")
    rows = []
    for name in filter(REFERENCE.get, names):
        rows.append([name])
        for method, expected in zip(METHODS, REFERENCE[name], strict=True):
            distribution = "sphere" if method == "hutchinson" else "gaussian"
            error = relative_error(
                ours(method, 48, distribution=distribution), matrices()[name], runs
            )
            rows[-1].append(f"{error:.1e} ({error / expected:.2f})")
    print_table(["spectrum", *METHODS], rows)


def covered(estimates, truth, **options):
    low, high = (
        torch.stack(e) for e in zip(*(e.interval(**options) for e in estimates), strict=True)
    )
    needed = (torch.stack([e.value for e in estimates]) - truth).abs().quantile(0.95, dim=0)
    share = ((low <= truth) & (truth <= high)).double().mean()
    return f"{share:.0%}, {((high - low).mean(dim=0) / 2 / needed).mean():.1f}"


def other_estimators(A):
    """Name, estimator of a seed, and the true value."""
    values, diagonal = torch.linalg.eigvalsh(A), A.diagonal()
    shift = float(values[-1]) / 100
    B, log = A + shift * torch.eye(N), (values + shift).log().sum()
    for method in ("hutchinson", "xdiag"):
        yield f"diagonal, {method}", functools.partial(rla.diagonal, A, method, 48), diagonal
    for ord, p in (("fro", 2), ("schatten4", 4)):
        for method in ("hutchinson", "xnystrace"):
            estimator = functools.partial(rla.norm, A, ord, method=method, matvecs=48)
            yield f"norm, {ord}, {method}", estimator, values.norm(p)
    for method in ("lanczos", "chebyshev", "krylov_aware"):
        yield f"tr log, {method}", functools.partial(rla.trace_function, B, torch.log, method), log
    yield "logdet, rank 10", functools.partial(rla.logdet, A, shift=shift, rank=10), log


def coverage(names, runs=300, slow_runs=100):
    print("Share of 95% intervals that hold the truth, and their width over the width needed")
    cells = {}
    for A in map(matrices().get, names):
        for method in METHODS:
            estimates = [rla.trace(A, method, 48, seed=seed) for seed in range(runs)]
            for kind in ("student", "bootstrap"):
                cell = covered(estimates, A.trace(), method=kind)
                cells.setdefault(f"trace, {method}, {kind}", []).append(cell)
        for name, estimator, truth in other_estimators(A):
            estimates = [estimator(seed=seed) for seed in range(slow_runs)]
            cells.setdefault(name, []).append(covered(estimates, truth))
    print_table(["estimator", *names], [[name, *row] for name, row in cells.items()])


def curves(names, runs=50, budgets=(12, 24, 48, 96)):
    import curvlinops

    from torch_randnla.plot.style import new_axes

    def theirs(function, matvecs):
        def estimate(A, seed):
            torch.manual_seed(seed)
            return function(A, matvecs)

        return estimate

    peers = {
        "hutchinson": curvlinops.hutchinson_trace,
        "hutch++": curvlinops.hutchpp_trace,
        "xtrace": curvlinops.xtrace,
    }
    axes, rows = new_axes(max(2, len(names)), (11, 3.2)), []
    for ax, name in zip(axes, names, strict=False):
        A = matrices()[name]
        rows.append([name])
        for method in METHODS:
            curve = [relative_error(ours(method, m), A, runs) for m in budgets]
            (line,) = ax.loglog(budgets, curve, label=method, linewidth=1.3)
            if method in peers:
                other = [relative_error(theirs(peers[method], m), A, runs) for m in budgets]
                label = f"curvlinops {method}"
                ax.loglog(budgets, other, ":", marker=".", color=line.get_color(), label=label)
                rows[-1].append(other[2] / curve[2])
        ax.set(title=name, xlabel="Products")
        ax.set_xticks(budgets, budgets)
        ax.set_xticks([], minor=True)
    axes[0].set_ylabel("Relative RMS error")
    figure = axes[0].figure
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(output_path("trace_errors.png"), dpi=110)
    print(f"The error of curvlinops over ours at {budgets[2]} products, over {runs} runs")
    print_table(["spectrum", *peers], rows)


def main():
    parts = {"errors": errors, "coverage": coverage, "curves": curves}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--matrices", nargs="+", choices=matrices(), default=list(matrices()))
    args = parse(parser, matrices=["flat"])
    few = {"errors": (2,), "coverage": (2, 1), "curves": (1, (6, 12, 24))}
    for part in args.parts:
        parts[part](args.matrices, *(few[part] if args.tiny else ()))


if __name__ == "__main__":
    main()
