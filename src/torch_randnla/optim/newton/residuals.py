"""Exact solves with the damped Gauss-Newton matrix of a vector of residuals."""

import functools
from typing import Self

import torch
from torch import Tensor

from torch_randnla.core.memory import check_fits
from torch_randnla.core.random import Stream
from torch_randnla.linalg.gram import lower_gram
from torch_randnla.optim.jacobian.gauss_newton import GaussNewton
from torch_randnla.optim.newton.dense import DenseModel
from torch_randnla.optim.newton.directions import Direction
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.newton.scaling import is_few, largest_bound
from torch_randnla.optim.newton.systems import cholesky_solver
from torch_randnla.optim.step.base import Memory
from torch_randnla.optim.step.derivatives import Linearization
from torch_randnla.optim.step.layout import Map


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
        self._few: DenseModel | None = None
        if is_few(layout) and not self.dual:
            gram = shards.product(J.normal_in_double)
            self._few = DenseModel(objective, gram, self.base, gram=True)
            self.scales = self._few.scales
            return
        self._diagonal = shards.product(J.column_squares) if self.dual else self._gram.diagonal()
        self.scales = (self._diagonal + self.base).sqrt()

    def largest(self, metric: Tensor) -> float:
        if self._few:
            return self._few.largest(metric)
        return largest_bound(self._diagonal, self.base, metric)

    def has_hidden_slope(self) -> bool:
        return self._few is not None and self._few.has_hidden_slope()

    def precise(self) -> Self:
        return self

    @functools.cached_property
    def _gram(self) -> Tensor:
        """The lower triangle of J'J or of JJ', whichever is smaller."""
        if not self.dual:
            return self.shards.product(self.J.normal)
        if self.shards.size > 1:
            return lower_gram(self._dense)
        return self.J.kernel([1.0] * len(self.layout.params))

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
        least = D.min()
        if self.shards.size == 1:
            kernel = self.J.kernel((least / D).split(self.layout.sizes))
        else:
            kernel = lower_gram(self._dense * (least / D).sqrt())
        solve = cholesky_solver(kernel, least)
        return lambda r: least * solve(r)

    def _lift(self, r: Tensor) -> Tensor:
        """D⁻¹J'(JD⁻¹J' + I)⁻¹r, for the residuals r of all ranks."""
        return self._vjp(self._solve(r)[self.offset : self.offset + self.J.size]) / self._shift

    def direction(self, damping: float, metric: Tensor) -> Direction:
        objective, rest = self.objective, self.curvature.rest
        if self._few:
            self._solve: Map = self._few.solve
            return self._few.direction(damping, metric)
        self._shift = D = self.base + damping * metric * metric
        if not self.dual:
            self._solve = cholesky_solver(self._gram, D)
            return Direction(-self._solve(objective.gradient), damping, metric)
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
        return Direction(-z - self._lift(e), damping, metric)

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
