"""What all methods are told, and what they hand back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.linalg.norms import nonzero_or_one
from torch_randnla.sketch.base import Sketch

# Called after each step with the number of iterations, and a function that forms the iterate.
Watch: TypeAlias = Callable[[int, Callable[[], Tensor]], None]

# A backward error of this many epsilons counts as converged once rounding stops all progress.
_STALLED = 50.0


def unwatched(count: int, iterate: Callable[[], Tensor]) -> None:
    pass


@dataclass(frozen=True)
class Settings:
    """The user's options, where None leaves the choice to the method."""

    rtol: float | None = None
    max_iterations: int | None = None
    passes: int | None = None
    rcond: float | None = None
    sketch: str | Sketch | None = None
    sketch_size: int | None = None
    variant: str | None = None
    average: int | None = None
    block_size: int | None = None
    tail_average: bool | None = None
    watch: Watch = unwatched

    def aim(self, dtype: torch.dtype) -> float:
        return eps(dtype) if self.rtol is None else self.rtol

    def accepted(self, dtype: torch.dtype) -> float:
        return _STALLED * eps(dtype) if self.rtol is None else self.rtol


@dataclass(frozen=True)
class Outcome:
    """A solution with a backward error per column, and ‖B - T X‖ if it came for free."""

    solution: Tensor
    iterations: int
    converged: bool
    backward_error: Tensor
    residual: Tensor | None = None


class Pseudoinverse(Protocol):
    """A method that is ready for any right-hand side. The backward pass needs both directions."""

    name: str
    rank: int | None

    def solve(
        self, B: Tensor, adjoint: bool, settings: Settings, start: Tensor | None = None
    ) -> Outcome:
        """T⁺ B, or (T*)⁺ B if ``adjoint``."""
        ...


def backward_bound(
    residual: Tensor, normal: Tensor, norm: Tensor | float, size: Tensor, gap: Tensor | float = 0.0
) -> Tensor:
    """An upper bound on the backward error that needs no factorization.

    Take any r at a distance ``gap`` from b - A x, with ``residual`` = ‖r‖, ``normal`` = ‖A* r‖ and
    ``size``² = ‖b‖² + ‖A‖_F²‖x‖². One change to the data makes r the residual. A second removes
    it, or makes it orthogonal to A (Stewart, 1977).
    """
    size = nonzero_or_one(size)
    return gap / size + torch.fmin(residual / size, normal / residual / norm)
