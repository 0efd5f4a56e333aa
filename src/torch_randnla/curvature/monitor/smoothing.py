"""The population's trace, from the noisy traces of one batch after another."""

import functools
import math

import numpy as np

from torch_randnla.curvature.monitor.level_filter import LevelFilter
from torch_randnla.curvature.monitor.recorded import RecordedTrace, Totals, plain_fields
from torch_randnla.curvature.results import module_names, owners

#: The relative scatter between batches where a measurement cannot state it. The filter corrects it.
_UNKNOWN_SCATTER = 0.1
_KEPT_FREEDOM = 0.8  # The filter's noise rests on about five measurements' degrees of freedom.


@functools.lru_cache(maxsize=8)
def _membership(parameters: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a module's number and the number of a parameter within it, as two arrays."""
    modules = {name: k for k, name in enumerate(module_names(parameters))}
    pairs = [(modules[owner], k) for k, name in enumerate(parameters) for owner in owners(name)]
    outer, inner = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return outer, inner


class TraceSmoother:
    """Filters the total and every column, and makes the columns add up to the total.

    With ``fixed_data`` the sampling error of the data is the same at each step. Pooling then does
    not reduce it, and it is added to the band afterwards.
    """

    def __init__(self, fixed_data: bool) -> None:
        self.fixed_data = fixed_data
        self._parameters: tuple[str, ...] | None = None

    def update(self, trace: RecordedTrace) -> RecordedTrace:
        """The estimate from this measurement and the earlier ones."""
        totals, count = trace.totals, len(trace.columns.parameters)
        values = np.append(trace.numbers[0].astype(np.float64), totals.value)
        variances = np.append(trace.numbers[1].astype(np.float64), totals.stderr) ** 2
        variances = np.where(np.isfinite(variances), variances, values**2)
        scatter = self._scatter(trace, values)
        if not self.fixed_data:
            variances = variances + scatter
        if trace.columns.parameters != self._parameters:
            # The trace of other parameters is another quantity.
            self._parameters, self._filter = (
                trace.columns.parameters,
                LevelFilter(values, variances),
            )
            self._first = self._last = trace.step
            self._count, self._dof = 1, trace.dof
        else:
            usual = (trace.step - self._first) / self._count
            self._filter.update(values, variances, (trace.step - self._last) / usual)
            self._last, self._count = trace.step, self._count + 1
            self._dof = _KEPT_FREEDOM * self._dof + trace.dof
        levels, errors = self._reconciled(count)
        errors = np.sqrt(errors + scatter if self.fixed_data else errors)
        return RecordedTrace.make(
            trace.step,
            Totals(float(levels[-1]), float(errors[-1])),
            trace.columns,
            np.stack((levels[:-1], errors[:-1])).astype(np.float32),
            **plain_fields(trace) | {"dof": self._dof},
        )

    def _scatter(self, trace: RecordedTrace, values: np.ndarray) -> np.ndarray:
        """Each column's variance between batches, with the total's relative size for all."""
        stderr = trace.totals.data_stderr
        if stderr is None or not math.isfinite(stderr):
            return (values * (0.0 if self.fixed_data else _UNKNOWN_SCATTER)) ** 2
        size = np.abs(values[: len(trace.columns.parameters)]).sum()
        return np.append((values[:-1] * (stderr / size if size else 0.0)) ** 2, stderr**2)

    def _reconciled(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Levels that add up, and their variances, which grow by what each level was moved."""
        assert self._parameters is not None
        own, variances = self._filter.level, self._filter.variance
        shares = variances[:count] if variances[:count].any() else np.abs(own[:count])
        levels = own.copy()
        if shares.any():
            levels[:count] += (own[-1] - own[:count].sum()) * shares / shares.sum()
        modules, members = _membership(self._parameters)
        levels[count:-1] = np.bincount(modules, levels[members], len(own) - count - 1)
        return levels, variances + (levels - own) ** 2
