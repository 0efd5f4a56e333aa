"""Exact solves with the damped Gauss-Newton matrix of a vector of residuals."""

import functools

import torch
from torch import Tensor

from torch_randnla.core.memory import check_fits
from torch_randnla.core.random import Stream
from torch_randnla.linalg.gram import lower_gram
from torch_randnla.optim.jacobian.gauss_newton import GaussNewton
from torch_randnla.optim.newton.directions import Direction
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.newton.systems import cholesky_solver
from torch_randnla.optim.step.base import Memory
from torch_randnla.optim.step.derivatives import Linearization
from torch_randnla.optim.step.layout import Map
from torch_randnla.optim.step.shards import finite_curvature


class ExactModel:
    """‖e + Jd‖²/2 + h'd + d'Dd/2, where h and the diagonal D hold decay, penalties and damping.

    With more residuals than parameters it factors J'J + D. Otherwise it factors JD⁻¹J' + I, and
    d = -D⁻¹(h + J'y) with y = (JD⁻¹J' + I)⁻¹(e - JD⁻¹h).
    """

    def __init__(
        self, objective: Objective, curvature: GaussNewton, memory: Memory, stream: Stream
    ) -> None:
        self.objective, self.curvature = objective, curvature
        self.layout, self.shards = layout, shards = objective.layout, objective.shards
        self.base = objective.decay + curvature.penalty(stream)
        self.J = J = curvature.root(None, memory, stream)
        self.map = Linearization([J.residuals], layout)
        self.offset, rows = shards.place(J.size)
        self.dual = rows < layout.size
        side = min(rows, layout.size)
        remedy = "Lower exact_size, so that it is sketched."
        check_fits("The Gram matrix", (3, side, side), layout.dtype, layout.device, remedy)
        if not self.dual:
            self._gram = shards.product(J.normal)
        elif shards.size > 1:
            self._gram = lower_gram(self._dense)
        else:
            self._gram = J.kernel([1.0] * len(layout.params))
        self.scale = float(finite_curvature(self._gram.trace())) + float(self.base.max())

    @functools.cached_property
    def _dense(self) -> Tensor:
        return self.shards.stack(self.J.dense)

    @functools.cached_property
    def has_jvp(self) -> bool:
        """Whether every rank can multiply by J without forming it."""
        return not self.shards.any(lambda: not self.map.has_jvp)

    def _vjp(self, local: Tensor) -> Tensor:
        return self.shards.total(lambda: self.map.vjp([local]))

    def _stack(self, local: Tensor) -> Tensor:
        return self.shards.stack(lambda: local)

    def _dual_solver(self, D: Tensor) -> Map:
        if D.ndim == 0:
            solve = cholesky_solver(self._gram, D)
            return lambda r: D * solve(r)
        parts = D.split(self.layout.sizes)
        if self.shards.size == 1 and all(bool((part == part[:1]).all()) for part in parts):
            weights = [1 / float(part[0]) if len(part) else 0.0 for part in parts]
            return cholesky_solver(self.J.kernel(weights), 1.0)
        return cholesky_solver(lower_gram(self._dense * D.rsqrt()), 1.0)

    def _lift(self, r: Tensor) -> Tensor:
        """D⁻¹J'(JD⁻¹J' + I)⁻¹r, for the residuals r of all ranks."""
        return self._vjp(self._solve(r)[self.offset : self.offset + self.J.size]) / self._shift

    def direction(self, damping: float) -> Direction:
        objective, rest = self.objective, self.curvature.rest
        self._shift = D = self.base + damping
        if not self.dual:
            self._solve = cholesky_solver(self._gram, D)
            return Direction(-self._solve(objective.gradient), damping)
        self._solve = self._dual_solver(D)
        h = self.shards.total(
            lambda: self.layout.flatten(rest.gradients) if rest else self.layout.zeros()
        )
        z = (h + objective.decay * objective.weights) / D
        e = self._stack(self.J.residuals.detach())
        if bool(z.any()) and self.has_jvp:
            e = e - self.shards.stack(lambda: self.map.jvp(z)[0])
        elif bool(z.any()):
            e = e - self._dense @ z
        return Direction(-z - self._lift(e), damping)

    def correction(self, step: Tensor, residuals: list[Tensor]) -> Tensor:
        """What to add to the last direction, given the residuals that a step really led to.

        Their departure from the linear model is treated as known, which bends the step along a
        curved valley at the cost of one solve with the same factorization.
        """
        with self.shards.agree():
            e = self.J.residuals.detach()
            after = torch.cat([e[:0], *(part.detach().flatten().to(e.dtype) for part in residuals)])
            # The residuals may be different ones at the other point, as under a mask.
            miss = after - e - self.map.jvp(step)[0] if len(after) == len(e) else e * 0
        return -self._lift(self._stack(miss)) if self.dual else -self._solve(self._vjp(miss))
