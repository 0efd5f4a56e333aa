"""Directions that minimize a damped quadratic model, and conjugate gradients that find them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.krylov.cg import conjugate_gradients
from torch_randnla.linalg.norms import column_norms
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.step.layout import Map

_LOOSEST, _TIGHTEST = 0.5, 1e-3  # A step's model is no better than these anyway.


@dataclass(frozen=True)
class Direction:
    """A minimizer of the damped quadratic model.

    Attributes:
        step: The minimizer.
        damping: The damping for which it holds, which may be more than was asked for.
        metric: The metric S. The damping multiplies diag(S²).
        negative_curvature: Whether negative curvature forced that.
        products: The iterations of conjugate gradients that it took.
        solved: Whether they met their tolerance.
    """

    step: Tensor
    damping: float
    metric: Tensor
    negative_curvature: bool = False
    products: int = 0
    solved: bool = True

    @property
    def length(self) -> float:
        """The squared length of the step in the metric."""
        return float(column_norms((self.metric * self.step)[:, None])) ** 2


class _Progress:
    """Decides when conjugate gradients have gone as far as it pays, in the quadratic model.

    Unlike a bound on the residual, a gain in the model does not depend on the scales of the
    parameters. More is asked for as the gain becomes a small part of the loss, and as the
    ``misfit`` of the last step's model falls (Eisenstat and Walker, 1996).
    """

    def __init__(self, value: float, misfit: float) -> None:
        self.value, self.misfit = value, misfit
        self.gains: list[float] = []
        self.energies: list[float] = []

    def _tolerance(self) -> float:
        share = abs(sum(self.gains) / self.value) ** 0.5 if self.value else _LOOSEST
        return max(min(share, self.misfit, _LOOSEST), _TIGHTEST)

    def has_slowed(self) -> bool:
        """Whether the last gains are small beside the average one (Nash and Sofer, 1990)."""
        count = len(self.gains)
        recent = self.gains[3 * count // 4 :]
        return count * sum(recent) <= self._tolerance() * len(recent) * sum(self.gains)

    def little_is_left(self) -> bool:
        """Whether r'P⁻¹r has fallen enough. For P near the matrix, that is the gain to come."""
        return bool(self.gains) and self.energies[-1] <= self._tolerance() * self.energies[0] / 2


def newton_cg(
    product: Map,
    diagonal: Tensor,
    objective: Objective,
    damping: float,
    metric: Tensor,
    preconditioner: Map,
    steps: int,
    misfit: float,
    faithful: bool = False,
) -> Direction:
    """Solve (C + decay + damping·S²)·d = -g. A ``faithful`` preconditioner is good everywhere.

    C grows by the rounding error of its ``diagonal``, which may be rough. Otherwise the gradient's
    own rounding errors would drive the weights far along the null space of a singular C. The
    iteration runs on Sd, so that no parameter hides behind its unit.
    """
    b, column = -objective.gradient / metric, metric.reshape(-1, 1)
    shift = (objective.decay + 4 * eps(b.dtype) * diagonal) / metric / metric + damping
    progress, quotient = _Progress(objective.value, misfit), 0.0

    def multiply(V: Tensor) -> Tensor:
        nonlocal quotient
        v = V[:, 0]
        image, length = torch.addcmul(product(v / metric) / metric, shift, v), column_norms(V)
        quotient = float((v / length) @ (image / length))
        return image[:, None]

    def precondition(R: Tensor) -> Tensor:
        Z = column * preconditioner(column * R)
        progress.energies.append(float(R[:, 0] @ Z[:, 0]))
        # Zero ends the iteration before its next product.
        return Z.zero_() if faithful and progress.little_is_left() else Z

    def finished(x: Tensor, step: Tensor) -> bool:
        # b'step is the same in exact arithmetic, but erratic once orthogonality is lost.
        progress.gains.append(quotient * float(column_norms(step)) ** 2)
        return progress.has_slowed()

    result = conjugate_gradients(
        multiply,
        b[:, None],
        max_iterations=steps,
        rtol=4 * eps(b.dtype),
        preconditioner=precondition,
        monitor=finished,
    )
    d = result.solution[:, 0]
    if not result.negative_curvature:
        solved = bool(result.converged) or result.iterations < steps
        return Direction(d / metric, damping, metric, False, result.iterations, solved)
    # Raise the damping until the model curves upwards along that direction, and go to its bottom.
    p = result.direction[:, 0] / column_norms(result.direction)
    curvature = damping - float(result.curvature)
    d = d + p * (b @ p) / curvature
    return Direction(d / metric, 2 * curvature, metric, True, result.iterations)
