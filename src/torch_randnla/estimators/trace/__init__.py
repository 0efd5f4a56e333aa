"""The trace and the diagonal of a matrix, from its products."""

from torch_randnla.estimators.trace.estimate import matvecs_needed, trace

__all__ = ["matvecs_needed", "trace"]
