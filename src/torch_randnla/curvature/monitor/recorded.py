"""A trace as a few kilobytes on the host, where its tensors would take hundreds."""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_randnla.core.estimate import Estimate
from torch_randnla.curvature.monitor.names import role_of
from torch_randnla.curvature.results import TraceEstimate, module_names

Grouping = Literal["module", "role"]
GROUPINGS = ("module", "role")


@dataclasses.dataclass(frozen=True)
class Columns:
    """What many measurements have in common. The columns are the parameters, then the modules."""

    parameters: tuple[str, ...]
    sizes: tuple[int, ...]
    paths: tuple[str, ...]
    slow_paths: tuple[tuple[str, str], ...]
    derivatives: tuple[tuple[str, str], ...]
    dtype: torch.dtype
    device: torch.device

    @property
    def names(self) -> tuple[str, ...]:
        return _column_names(self.parameters)

    @classmethod
    def of(cls, fields: Mapping[str, Any], dtype: torch.dtype, device: torch.device) -> "Columns":
        """From the fields of a `TraceEstimate`. Equal calls return one and the same object."""
        names = tuple(map(sys.intern, fields["sizes"]))
        return _shared(
            cls(
                names,
                tuple(fields["sizes"].values()),
                tuple(fields["paths"][name] for name in names),
                tuple(fields.get("slow_paths", {}).items()),
                tuple(fields.get("derivatives", {}).items()),
                dtype,
                device,
            )
        )

    def fields(self) -> dict[str, Any]:
        """The inverse of `of`."""
        return {
            "sizes": dict(zip(self.parameters, self.sizes, strict=True)),
            "paths": dict(zip(self.parameters, self.paths, strict=True)),
            "slow_paths": dict(self.slow_paths),
            "derivatives": dict(self.derivatives),
        }


@functools.lru_cache(maxsize=64)
def _shared(columns: Columns) -> Columns:
    return columns


@functools.lru_cache(maxsize=8)
def _column_names(parameters: tuple[str, ...]) -> tuple[str, ...]:
    return (*parameters, *module_names(parameters))


class Totals(NamedTuple):
    """The numbers of a trace that concern the whole model."""

    value: float
    stderr: float
    data_stderr: float | None = None
    top_eigenvalue: float | None = None
    gauss_newton: float | None = None
    gauss_newton_stderr: float | None = None


class Parts(NamedTuple):
    """Named traces that add up to the total."""

    names: tuple[str, ...]
    values: np.ndarray
    errors: np.ndarray


class _Unpacked:
    """A field that is computed whenever it is read, unless the instance has one of its own."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute = compute

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else self.compute(instance)


def _total(name: str) -> Any:
    return _Unpacked(lambda trace: trace._tensor(getattr(trace.totals, name)))


def _by_name(row: int, modules: bool) -> Any:
    def compute(trace: "RecordedTrace") -> dict[str, Tensor]:
        count = len(trace.columns.parameters)
        part = slice(count, None) if modules else slice(count)
        numbers = trace._tensor(trace.numbers[row, part])
        return dict(zip(trace.columns.names[part], numbers.unbind(), strict=True))

    return _Unpacked(compute)


def _described(name: str) -> Any:
    return _Unpacked(lambda trace: trace.columns.fields()[name])


def _gauss_newton(trace: "RecordedTrace") -> Estimate | None:
    value, stderr = trace.totals.gauss_newton, trace.totals.gauss_newton_stderr
    if value is None:
        return None
    return Estimate(trace._tensor(value), trace._tensor(stderr), trace.matvecs)


class RecordedTrace(TraceEstimate):
    """A `TraceEstimate` of a monitor, which makes each of its tensors when that is read.

    Attributes:
        step: The training step.
        totals: The total and what goes with it, as plain numbers.
        columns: The names and sizes behind ``numbers``.
        numbers: A row of traces and a row of standard errors.
    """

    step: int
    totals: Totals
    columns: Columns
    numbers: np.ndarray

    value, stderr = _total("value"), _total("stderr")
    data_stderr, top_eigenvalue = _total("data_stderr"), _total("top_eigenvalue")
    per_parameter, per_parameter_stderr = _by_name(0, False), _by_name(1, False)
    per_module, per_module_stderr = _by_name(0, True), _by_name(1, True)
    sizes, paths = _described("sizes"), _described("paths")
    slow_paths, derivatives = _described("slow_paths"), _described("derivatives")
    gauss_newton: Any = _Unpacked(_gauss_newton)

    @classmethod
    def make(
        cls, step: int, totals: Totals, columns: Columns, numbers: np.ndarray, **plain: Any
    ) -> "RecordedTrace":
        """``plain`` holds the fields that are no tensors, such as ``matvecs``."""
        trace = object.__new__(cls)
        vars(trace).update(plain, step=step, totals=totals, columns=columns, numbers=numbers)
        return trace

    @classmethod
    def of(cls, estimate: TraceEstimate, step: int) -> "RecordedTrace":
        """The same estimate, read from its device in one transfer."""
        if isinstance(estimate, cls) and "numbers" in vars(estimate):
            return estimate
        columns = Columns.of(vars(estimate), estimate.value.dtype, estimate.value.device)
        part = estimate.gauss_newton
        totals = [estimate.value, estimate.stderr, estimate.data_stderr, estimate.top_eigenvalue]
        totals += [None, None] if part is None else [part.value, part.stderr]
        rows = (
            {**estimate.per_module, **estimate.per_parameter},
            {**estimate.per_module_stderr, **estimate.per_parameter_stderr},
        )
        tensors = [row[name] for row in rows for name in columns.names]
        flat = torch.stack(tensors + [x for x in totals if x is not None]).numpy(force=True)
        read = iter(flat[len(tensors) :].tolist())
        known = Totals(*(None if x is None else next(read) for x in totals))  # type: ignore[arg-type]
        numbers = flat[: len(tensors)].reshape(2, -1).copy()
        return cls.make(step, known, columns, numbers, **plain_fields(estimate))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __repr__(self) -> str:
        return super().__repr__().replace(type(self).__name__, TraceEstimate.__name__, 1)

    def _tensor(self, numbers: Any) -> Any:
        if numbers is None:
            return None
        return torch.tensor(numbers, dtype=self.columns.dtype, device=self.columns.device)

    def with_top_eigenvalue(self, value: float | None) -> "RecordedTrace":
        totals = self.totals._replace(top_eigenvalue=value)
        return self.make(self.step, totals, self.columns, self.numbers, **plain_fields(self))

    def parts(self, by: Grouping, depth: int | None) -> Parts:
        """`by_module` or `by_role`, as arrays."""
        names, places = _layers(self.columns.parameters, None if by == "role" else depth)
        values, errors = self.numbers[:, places].astype(np.float64)
        if by == "module":
            return Parts(names, values, errors)
        roles, owner = _roles(names)
        # The layers' errors are taken to be as correlated as the total's error shows them to be.
        apart, aligned = np.square(errors).sum(), errors.sum() ** 2
        share = (self.totals.stderr**2 - apart) / (aligned - apart) if aligned > apart else 0.0
        share = min(max(share, 0.0), 1.0)
        variances = np.bincount(owner, errors**2)
        if share:
            variances += share * (np.bincount(owner, errors) ** 2 - variances)
        return Parts(roles, np.bincount(owner, values), np.sqrt(variances))

    def by_role(self) -> dict[str, Estimate]:
        """Traces that add up to the total, with the same layer of all blocks taken together.

        The keys are like ``"layers.*.self_attn.q_proj"``. The standard errors assume that all
        layers' errors are equally correlated.
        """
        trace = self.of(self, 0)
        names, values, errors = trace.parts("role", None)
        return {
            name: Estimate(value, error, self.matvecs, self.converged, dof=self.dof)
            for name, value, error in zip(
                names, trace._tensor(values), trace._tensor(errors), strict=True
            )
        }


def plain_fields(estimate: TraceEstimate) -> dict[str, Any]:
    """The fields that are numbers or strings."""
    known = vars(estimate)
    fields = ((field.name, known.get(field.name)) for field in dataclasses.fields(estimate))
    return {name: x for name, x in fields if isinstance(x, int | float | str)}


@functools.lru_cache(maxsize=16)
def _layers(parameters: tuple[str, ...], depth: int | None) -> tuple[tuple[str, ...], np.ndarray]:
    """The keys of ``by_module(depth)``, and their columns."""
    blank = object.__new__(TraceEstimate)
    vars(blank)["per_parameter"] = dict.fromkeys(parameters, math.nan)
    names = tuple(blank._members(depth))
    places = {name: k for k, name in enumerate(_column_names(parameters))}
    return names, np.array([places[name] for name in names])


@functools.lru_cache(maxsize=8)
def _roles(layers: tuple[str, ...]) -> tuple[tuple[str, ...], np.ndarray]:
    """The roles, and the number of each layer's."""
    numbers: dict[str, int] = {}
    owner = [numbers.setdefault(role_of(layer), len(numbers)) for layer in layers]
    return tuple(numbers), np.array(owner)
