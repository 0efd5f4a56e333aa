"""Distortion against sketch size, on four subspaces of dimension 50.

    python -m benchmarks.sketch_distortion [--trials N] [--device cuda] [--tiny]

The experiment is from "Which Sketch Should I Use?" (Epperly, 2023). A good sketch follows
sqrt(k / d), where k is the dimension and d the number of rows.
"""

import argparse
import math

import torch

from benchmarks.harness import describe_machine, parse, print_table
from examples.real_data import output_path
from torch_randnla import sketch
from torch_randnla.plot.style import new_axes


def subspaces(k):
    """Orthonormal bases with k columns and k³ rows."""
    n = k**3
    a, b, c = (torch.linalg.qr(torch.randn(k, k)).Q for _ in range(3))
    matrices = {
        "1% sparse": torch.randn(n, k) * (torch.rand(n, k) < 0.01),
        "Gaussian": torch.randn(n, k),
        "Khatri-Rao": torch.einsum("ik,jk,lk->ijlk", a, b, c).reshape(n, k),
        "identity": torch.eye(n, k),
    }
    return {name: torch.linalg.qr(A).Q for name, A in matrices.items()}


def families(n, k, d):
    """The sketches that ignore the data, and so can be applied to all four bases at once."""
    return {
        "Gaussian": sketch.Gaussian(n, d),
        "SparseSign": sketch.SparseSign(n, d),
        "SparseSign, nnz ≥ 2√(d/k)": sketch.SparseSign(n, d, max(8, math.ceil(2 * (d / k) ** 0.5))),
        "SRHT": sketch.SRHT(n, d),
        "SRFT": sketch.SRFT(n, d),
        "FJLT": sketch.FJLT(n, d),
        "CountSketch": sketch.CountSketch(n, d),
        "RowSampling": sketch.RowSampling(n, d),
    }


def one_trial(bases, d):
    """The distortion of each family on each basis."""
    joined, (n, k) = torch.cat(bases, 1), bases[0].shape
    images = {name: (S @ joined).split(k, 1) for name, S in families(n, k, d).items()}
    images["RowSampling by leverage"] = [
        sketch.RowSampling(n, d, U.square().sum(1)) @ U for U in bases
    ]
    return {
        name: (torch.linalg.svdvals(torch.stack(parts)) - 1).abs().amax(1).cpu()
        for name, parts in images.items()
    }


def draw(titles, sizes, k, means):
    axes = new_axes(len(titles), (13, 4))
    for i, (ax, title) in enumerate(zip(axes, titles, strict=True)):
        for (name, mean), marker in zip(means.items(), "os^vD<>Px", strict=True):
            ax.loglog(sizes, mean[:, i], marker=marker, markersize=4, linewidth=1, label=name)
        ax.loglog(sizes, [(k / d) ** 0.5 for d in sizes], "k--", linewidth=1, label="√(k/d)")
        ax.set(title=title, xlabel="rows d", ylim=(0.04, 4))
    axes[0].set_ylabel("mean distortion")
    figure = axes[0].figure
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path := output_path("sketch_distortion.png"), dpi=90)
    print(f"Saved {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--small", action="store_true", help="dimension 12")
    arguments = parse(parser, small=True, trials=1)
    describe_machine()
    torch.manual_seed(0)
    k = 12 if arguments.small else 50
    sizes = [k * ratio for ratio in ((2, 6, 20) if arguments.small else (2, 6, 20, 60, 200))]
    named = subspaces(k)
    bases = [U.to(arguments.device) for U in named.values()]
    trials = [[one_trial(bases, d) for d in sizes] for _ in range(arguments.trials)]
    means = {
        name: sum(torch.stack([t[name] for t in trial]) for trial in trials) / len(trials)
        for name in trials[0][0]
    }
    for i in (2, -1):
        rows = [[name, *(m[i] / (k / sizes[i]) ** 0.5).tolist()] for name, m in means.items()]
        print_table([f"distortion / √(k/d) at d = {sizes[i]:,}", *named], rows)
    draw(list(named), sizes, k, means)


if __name__ == "__main__":
    main()
