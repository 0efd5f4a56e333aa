"""Kernel quadrature at 256 nodes in three dimensions, beside Monte Carlo and Sobol points.

Each figure is the root-mean-square error over seeds, with the default kernel and bandwidth.
That of Monte Carlo is the integrand's standard deviation over 16.
"""

import argparse
import math

import torch
from sklearn.datasets import load_sample_image
from torch.distributions import Uniform

from benchmarks.harness import parse, print_table
from torch_randnla.kernels import quadrature

SLOPES = (1.0, 2.0, 3.0)


def integrands(x):
    """Three of Genz's families: oscillatory, product peak, and continuous with a kink."""
    wave = (x @ x.new_tensor(SLOPES)).cos()
    peak = (1 / (1 + 4 * (x - 0.5) ** 2)).prod(1)
    return torch.stack((wave, peak, (-2 * (x - 0.5).abs().sum(1)).exp()), dim=1)


NAMES = ("cos(x₁ + 2x₂ + 3x₃)", "Π 1/(1 + 4(xᵢ - ½)²)", "exp(-2 Σ abs(xᵢ - ½)), not smooth")
ON_THE_CUBE = (
    math.cos(sum(SLOPES) / 2) * math.prod(2 * math.sin(a / 2) / a for a in SLOPES),
    (math.pi / 4) ** 3,
    (1 - math.exp(-1)) ** 3,
)


def rms(estimates, exact):
    return (torch.stack(estimates) - exact).square().mean(0).sqrt().tolist()


def sobol(count, seed):
    return torch.quasirandom.SobolEngine(3, True, seed).draw(count, dtype=torch.float64)


def main(seeds, tiny):
    nodes, stride = (8, 500) if tiny else (256, 1)
    cube = Uniform(torch.zeros(3, dtype=torch.float64), 1.0)
    colours = torch.tensor(load_sample_image("china.jpg")).reshape(-1, 3)[::stride].double() / 255
    rows = []
    for title, measure, sample, exact in [
        ("unit cube", cube, sobol(1 << 16, 0), colours.new_tensor(ON_THE_CUBE)),
        ("a photograph's colours", colours, colours, integrands(colours).mean(0)),
    ]:
        rules = [quadrature(measure, nodes, seed=seed) for seed in range(seeds)]
        ours = rms([rule.integrate(integrands) for rule in rules], exact)
        random = (integrands(sample).std(0) / nodes**0.5).tolist()
        even = [""] * len(NAMES)
        if measure is cube:
            even = rms([integrands(sobol(nodes, seed)).mean(0) for seed in range(100)], exact)
        for row in zip(NAMES, random, even, ours, strict=True):
            rows.append([title, *row, row[1] / row[3]])
    print_table(["measure", "integrand", "Monte Carlo", "Sobol", "quadrature", "gain"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    main(**vars(parse(parser, seeds=1)))
