"""Fit a continuous normalizing flow to two moons, with one probe for each point's divergence.

A point moves along dx/dt = v(x, t) from the data at t = 0 to a standard normal at t = 1, and its
log-density is that of its end point plus the integral of div v (Chen, Rubanova, Bettencourt and
Duvenaud, 2018). Training uses one probe, whatever the dimension. Evaluation is exact.

A penalty on the speed and the divergence keeps the paths easy to integrate (after Finlay, Jacobsen,
Nurbekyan and Oberman, 2020). Without it, training exploits the solver's error, and the density no
longer integrates to one.
"""

import argparse
import math

import matplotlib.pyplot as plt
import torch
from real_data import output_path
from torch import nn

import torch_randnla as rla


def two_moons(count):
    angles, upper = math.pi * torch.rand(count, 1), 2.0 * torch.randint(2, (count, 1)) - 1
    arcs = torch.cat((angles.cos() - 0.5, angles.sin() - 0.25), dim=1)
    return 1.5 * upper * arcs + 0.12 * torch.randn(count, 2)


class Flow(nn.Module):
    def __init__(self, width, steps):
        super().__init__()
        self.steps = steps
        self.field = nn.Sequential(
            nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 2)
        )

    def rates(self, x, t, **options):
        """The velocity and its divergence, from one evaluation of the field."""
        time = x.new_full((len(x), 1), 2 * t - 1)
        found = rla.divergence(lambda x: self.field(torch.cat((x, time), dim=1)), x, **options)
        return found.output, found.value

    def log_density(self, x, **options):
        """And the penalty, by the midpoint rule. With one seed, all steps use the same probes."""
        change, penalty, h = 0.0, 0.0, 1 / self.steps
        for step in range(self.steps):
            velocity = self.field(nn.functional.pad(x, (0, 1), value=2 * step * h - 1))
            velocity, divergence = self.rates(x + h / 2 * velocity, (step + 0.5) * h, **options)
            x, change = x + h * velocity, change + h * divergence
            penalty = penalty + h * (velocity.square().sum(dim=1) + divergence.square())
        return change - x.square().sum(dim=1) / 2 - math.log(math.tau), penalty


def main(small=False):
    torch.manual_seed(0)
    flow, iterations = (Flow(16, 2), 3) if small else (Flow(64, 6), 800)
    optimizer = torch.optim.Adam(flow.parameters(), lr=2e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for iteration in range(iterations):
        optimizer.zero_grad()
        # The first step has shown that the field treats each point alone.
        options = {"probes": 1, "seed": iteration, "check": iteration == 0}
        log_density, penalty = flow.log_density(two_moons(256), **options)
        (0.02 * penalty - log_density).mean().backward()
        nn.utils.clip_grad_norm_(flow.parameters(), 1.0)
        optimizer.step()
        schedule.step()

    held_out, axis = two_moons(2000), torch.linspace(-3.5, 3.5, 20 if small else 140)
    # Finer steps than in training, so that the density is that of the flow and not of the solver.
    flow.steps *= 8
    with torch.no_grad():
        loss = -flow.log_density(held_out)[0].mean()
        density = flow.log_density(torch.cartesian_prod(axis, axis))[0].exp().view(len(axis), -1)
    gaussian = torch.distributions.MultivariateNormal(held_out.mean(0), held_out.T.cov())
    print(f"held-out negative log-likelihood: {loss:.3f}")
    print(f"that of the best Gaussian: {-gaussian.log_prob(held_out).mean():.3f}")
    print(f"mass of the density on the grid: {density.sum() * (axis[1] - axis[0]) ** 2:.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
    left.scatter(*held_out.T, s=2)
    right.pcolormesh(axis, axis, density.T)
    for ax, title in ((left, "data"), (right, "the flow's density")):
        ax.set(title=title, xlim=(-3.5, 3.5), ylim=(-3.5, 3.5), aspect="equal")
    figure.savefig(path := output_path("normalizing_flow.png"), dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="take three steps, on a tiny network")
    main(parser.parse_args().small)
