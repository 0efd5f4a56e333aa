"""Forward and backward error against iterations, after Epperly, Meier and Nakatsukasa (2024)."""

import warnings

import torch

import torch_randnla as rla
from benchmarks.harness import parse, print_table
from benchmarks.least_squares import backward_errors, gels
from examples.real_data import output_path
from torch_randnla.plot.style import new_figure

M, N = 4000, 50
CASES = [(1e8, 1e-3), (1e10, 1e-6), (1e12, 1e-3)]
ONE_PASS = {"method": "sketch_and_precondition", "passes": 1, "rtol": 0}
METHODS = {
    "spir": {"method": "spir"},
    "fossils": {"method": "fossils"},
    "sketch_and_precondition": {"method": "sketch_and_precondition"},
    "the same, one pass": ONE_PASS,
    "one pass from zero": {**ONE_PASS, "x0": torch.zeros(N, 1)},
    "iterative_sketching": {"method": "iterative_sketching"},
    "the same, damped": {"method": "iterative_sketching", "variant": "damped"},
    "sketch_and_solve": {"method": "sketch_and_solve"},
}


def problem(rows, condition, residual):
    """A of norm 1, b, and the unit minimizer, whose residual has the given norm."""
    torch.manual_seed(0)
    U, V = (torch.linalg.qr(torch.randn(*shape).double())[0] for shape in [(rows, N + 1), (N, N)])
    A = U[:, :N] * condition ** -torch.linspace(0, 1, N, dtype=torch.float64) @ V.T
    x = torch.nn.functional.normalize(torch.randn(N, 1).double(), dim=0)
    return A, A @ x + residual * U[:, N:], x


def iterates(A, b, options):
    history = []
    with warnings.catch_warnings():
        # Some of these settings are here to show how they fail.
        warnings.simplefilter("ignore", rla.ConvergenceWarning)
        rla.lstsq(A, b, sketch_size=12 * N, callback=history.append, seed=0, **options)
    return history


def main(tiny):
    cases, rows = (CASES[:1], 1000) if tiny else (CASES, M)
    figure = new_figure((11, 6))
    axes = figure.subplots(2, len(cases), sharex=True, squeeze=False)
    table = {name: [] for name in [*METHODS, "LAPACK gels"]}
    for column, (condition, residual) in zip(axes.T, cases, strict=True):
        A, b, x = problem(rows, condition, residual)
        histories = {name: iterates(A, b, options) for name, options in METHODS.items()}
        for name, history in {**histories, "LAPACK gels": [gels(A, b).solution]}.items():
            errors = [float((y - x).norm()) for y in history], [*backward_errors(A, b, history)]
            table[name].append(f"{errors[0][-1]:.0e}, {errors[1][-1]:.0e}")
            for ax, curve in zip(column, errors, strict=True):
                if len(curve) > 1:
                    ax.semilogy(range(1, len(curve) + 1), curve, "o-", markevery=[-1], label=name)
                else:
                    color = "black" if name == "LAPACK gels" else "gray"
                    ax.axhline(curve[0], color=color, linestyle=":", label=name)
        column[0].set_title(f"condition {condition:.0e}, residual {residual:.0e}")
        column[1].set_xlabel("iteration")
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    axes[0, 0].set_ylabel("forward error")
    axes[1, 0].set_ylabel("backward error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(output_path("stability.png"), dpi=90)
    header = [f"κ = {condition:.0e}, ‖r‖ = {residual:.0e}" for condition, residual in cases]
    print_table(["method", *header], [[name, *cells] for name, cells in table.items()])


if __name__ == "__main__":
    main(parse().tiny)
