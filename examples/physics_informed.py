"""Solve a convection equation with a physics-informed network and Levenberg-Marquardt.

u_t + 40 u_x = 0 on [0, 2π] × [0, 1], periodic in x, with u(x, 0) = sin x. The solution is
sin(x - 40t), a problem on which Adam and L-BFGS are known to stall (Krishnapriyan et al., 2021).
"""

import argparse
import math

import torch
from figures import new_axes
from real_data import output_path
from torch import nn

import torch_randnla as rla


class Convection:
    def __init__(self, speed=40.0, width=20, interior=2000, edge=100, seed=0):
        torch.manual_seed(seed)
        self.speed = speed
        layers = [nn.Linear(2, width), nn.Tanh()]
        for _ in range(2):
            layers += [nn.Linear(width, width), nn.Tanh()]
        self.net = nn.Sequential(*layers, nn.Linear(width, 1)).double()
        for layer in self.net[::2]:
            nn.init.xavier_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
        corner = torch.tensor([2 * math.pi, 1.0], dtype=torch.float64)
        self.interior = torch.rand(interior, 2, dtype=torch.float64) * corner
        along = torch.linspace(0, 1, edge, dtype=torch.float64)[:, None]
        self.start = along * corner * torch.tensor([1, 0])
        self.left = along * torch.tensor([0, 1])
        self.right = self.left + corner * torch.tensor([1, 0])
        x, t = (
            torch.linspace(0, end, n, dtype=torch.float64)
            for end, n in zip(corner, (256, 101), strict=True)
        )
        self.grid = torch.cartesian_prod(x, t)

    def residuals(self):
        """The equation, the initial condition and periodicity. Each part counts by its mean."""
        points = self.interior.detach().requires_grad_()
        (du,) = torch.autograd.grad(self.net(points).sum(), points, create_graph=True)
        parts = (
            du[:, 1] + self.speed * du[:, 0],
            self.net(self.start)[:, 0] - self.start[:, 0].sin(),
            (self.net(self.left) - self.net(self.right))[:, 0],
        )
        return [part / len(part) ** 0.5 for part in parts]

    @torch.no_grad()
    def solutions(self):
        """The network and the true solution, on a grid."""
        x, t = self.grid.unbind(1)
        return self.net(self.grid).view(256, 101), (x - self.speed * t).sin().view(256, 101)

    def error(self):
        u, exact = self.solutions()
        return float((u - exact).norm() / exact.norm())


def main(small=False):
    problem = Convection(2.0, 8, 100, 20) if small else Convection()
    optimizer = rla.optim.LevenbergMarquardt(problem.net.parameters())
    steps = 30 if small else 200
    for step in range(1, steps + 1):
        loss = optimizer.step(problem.residuals)
        if step % (steps // 10) == 0:
            print(f"step {step:4d}  loss {loss:.2e}  relative error {problem.error():.2e}")

    u, exact = problem.solutions()
    axes = new_axes(2, size=(9, 3.4))
    for ax, values, title in zip(axes, (u, u - exact), ("network", "error"), strict=True):
        bound = float(values.abs().max())
        look = {"cmap": "RdBu_r", "vmin": -bound, "vmax": bound, "aspect": "auto"}
        image = ax.imshow(values, origin="lower", extent=(0, 1, 0, 2 * math.pi), **look)
        ax.set(title=title, xlabel="t", ylabel="x")
        ax.grid(False)
        ax.figure.colorbar(image)
    axes[0].figure.savefig(output_path("physics_informed.png"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a slow wave and a tiny network")
    main(parser.parse_args().small)
