"""The ``shift`` of `solve`: a number, several numbers to try, or a diagonal matrix."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.checks import check_real
from torch_randnla.core.convergence import warn_at_call
from torch_randnla.core.memory import memory_limit
from torch_randnla.operators.arrays import from_numpy
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.diagonal import DiagonalOperator, diagonal_entries

BLOCKS_HELD = 8  # The right-hand sides, the iterate, and the vectors of the recurrence.


class Shifts(NamedTuple):
    """What is added to the diagonal of A.

    Attributes:
        values: A row with a number for each system, or a column with one for each row of A.
        axis: The leading axis that the solution gets: ``(s,)`` for s systems, or none.
    """

    values: Tensor
    axis: tuple[int, ...]

    def for_block(self, width: int) -> Tensor:
        """The values, to broadcast against a block with ``width`` columns for each system."""
        return self.values.repeat_interleave(width, dim=1) if self.axis else self.values


def _numbers(shift: Any, A: LinearOperator) -> Tensor:
    real = A.dtype.to_real()
    if isinstance(shift, np.ndarray):
        shift = from_numpy(shift)
    elif isinstance(shift, list | tuple) and shift:
        shift = torch.stack([_numbers(s, A) for s in shift])
    if not isinstance(shift, Tensor):
        return torch.full((), check_real("shift", shift), dtype=real, device=A.device)
    if shift.ndim > 1 or shift.numel() == 0 or shift.is_complex():
        raise ValueError(
            "shift must be a real number, a list of them or as_operator(d, diagonal=True), but "
            f"got {shift!r}."
        )
    for extreme in shift.detach().aminmax():
        check_real("shift", extreme)
    return shift.to(A.device, real)


def _cannot_be_several(A: LinearOperator, preconditioner: Any) -> bool:
    """Whether a shift for each row cannot mean that many systems."""
    too_large = BLOCKS_HELD * A.shape[0] ** 2 * A.dtype.itemsize > memory_limit(A.device)
    return too_large or getattr(preconditioner, "serves_one_shift", False)


def as_shifts(shift: Any, A: LinearOperator, preconditioner: Any) -> Shifts:
    """The checked form of what the user passed."""
    n = A.shape[0]
    if isinstance(shift, DiagonalOperator):
        diagonal = diagonal_entries("shift", shift, A)
        assert diagonal is not None
        return Shifts((_numbers(diagonal, A) if n else diagonal)[:, None], ())
    values = _numbers(shift, A)
    if n > 1 and values.shape == (n,) and not isinstance(shift, list | tuple):
        if _cannot_be_several(A, preconditioner):
            return Shifts(values[:, None], ())
        warn_at_call(
            f"solve takes this vector for {n} shifts, and solves {n} systems. For the one system "
            "with diag(shift), pass rla.as_operator(shift, diagonal=True). To keep the several "
            "systems without this warning, pass list(shift).",
            UserWarning,
        )
    return Shifts(values.reshape(1, -1), tuple(values.shape))
