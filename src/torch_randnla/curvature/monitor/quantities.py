"""The quantities that a monitor can track, and what each carries from one step to the next."""

import functools
import math
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torch_randnla.core.checks import check_choice
from torch_randnla.curvature.monitor.failures import Guard
from torch_randnla.curvature.monitor.half_sample import HalfSample
from torch_randnla.curvature.monitor.journal import Numbers
from torch_randnla.curvature.monitor.measurement import Measurement, UserFunction
from torch_randnla.curvature.monitor.noise_scale import NoiseScalePool, noise_scale_of, signal_share
from torch_randnla.curvature.monitor.preconditioners import StepScaling
from torch_randnla.curvature.monitor.recorded import RecordedTrace
from torch_randnla.curvature.monitor.sharpness import preconditioned_eigenpair, top_eigenpair
from torch_randnla.curvature.split import NOT_FINITE

Quantity = Literal["trace", "gauss_newton", "sharpness", "preconditioned_sharpness", "noise_scale"]
QUANTITIES = typing.get_args(Quantity)
#: The other keys of a record.
COMPANIONS = (
    *("step", "stderr", "data_stderr", "smoothed", "smoothed_stderr"),
    *("top_eigenvalue", "gauss_newton_stderr", "stability_limit"),
)

Track = dict[str, UserFunction | None]


def _check_function(name: Any, function: Any) -> None:
    if not (isinstance(name, str) and callable(function)):
        raise TypeError(
            f"A dict in track= maps names to functions of (model, batch), but got {name!r}: "
            f"{function!r}."
        )
    if name in QUANTITIES + COMPANIONS:
        raise ValueError(f"The monitor records {name!r} itself. Give your function another name.")


def read_track(track: Any) -> Track:
    """Each name in ``track=``, with its function if it is the user's own."""
    found: Track = {}
    several = isinstance(track, Iterable) and not isinstance(track, str | Mapping)
    for item in track if several else [track]:
        if callable(item):
            raise TypeError(f'A function in track= needs a name. Pass {{"name": {item!r}}}.')
        if not isinstance(item, Mapping):
            check_choice("track", item, QUANTITIES)
            found[item] = None
            continue
        for name, function in item.items():
            # None stands for a built-in quantity, so that a monitor's own `track` can be passed.
            if function is not None or name not in QUANTITIES:
                _check_function(name, function)
            found[name] = function
    if not found:
        raise ValueError(f"track is empty. Name some of {', '.join(map(repr, QUANTITIES))}.")
    return found


@dataclass(frozen=True)
class Request:
    """The monitor's arguments that say what is measured."""

    track: Track
    top_eigenvalue: bool
    rtol: float | None
    probes: int | None
    optimizer: Any

    def wants(self, name: str) -> bool:
        return name in self.track or (self.top_eigenvalue and name in ("trace", "sharpness"))

    @property
    def shares_graph(self) -> bool:
        return any(map(self.wants, QUANTITIES[1:]))

    @property
    def is_frugal(self) -> bool:
        """Whether the trace is to cost as little as it can, with no whole graph needed anyway."""
        return self.rtol is None and self.probes is None and not self.shares_graph


def _is_standard(criterion: Any) -> bool:
    """Whether the Gauss-Newton part that the trace splits off is all of the criterion's."""
    modules = getattr(criterion, "__module__", None), type(criterion).__module__
    known = {"torch.nn.functional", "torch.nn.modules.loss"}
    return criterion is None or not known.isdisjoint(modules)


class Quantities:
    """Measures a step. It keeps the last eigenvectors, on the host, and the noise scale's pool."""

    def __init__(self, vector: Tensor | None = None) -> None:
        self.vectors = {"vector": vector, "preconditioned_vector": None}
        self.pool, self._half_sample = NoiseScalePool(), HalfSample()

    def state(self) -> dict[str, Any]:
        return {**self.vectors, "gradient_shares": list(self.pool.shares)}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Quantities":
        quantities = cls(state["vector"])
        if state["format"] > 1:
            quantities.vectors["preconditioned_vector"] = state["preconditioned_vector"]
            quantities.pool = NoiseScalePool(state["gradient_shares"])
        return quantities

    def measure(
        self, request: Request, measurement: Measurement, guard: Guard, step: int, fixed_data: bool
    ) -> tuple[RecordedTrace | None, Numbers]:
        """The trace and the other quantities. One that fails takes no other with it."""

        def trace_of(curvature: str) -> RecordedTrace:
            if curvature == "hessian" and request.is_frugal and not fixed_data:
                recorded = self._half_sample.trace(measurement, step)
            else:
                found = measurement.trace(curvature, request.rtol, request.probes)
                recorded = RecordedTrace.of(found, step)
            # A sum that overflows its dtype would stay in the smoother for ever.
            if not (
                math.isfinite(recorded.totals.value) and np.isfinite(recorded.numbers[0]).all()
            ):
                raise ValueError(NOT_FINITE)
            return recorded

        trace, curvature = None, measurement.setup.curvature
        if request.wants("trace"):
            trace = guard.attempt("trace", lambda: trace_of(curvature), measurement)
        stages: dict[str, Callable[[], Numbers]] = {
            "gauss_newton": lambda: _gauss_newton(trace, measurement, trace_of),
            "sharpness": lambda: self._sharpness(measurement),
            "preconditioned_sharpness": lambda: self._preconditioned(
                measurement, request.optimizer
            ),
            "noise_scale": lambda: self._noise_scale(measurement, fixed_data),
        }
        for name, function in request.track.items():
            if function is not None:
                stages[name] = functools.partial(_own, name, function, measurement)
        values: Numbers = {}
        for name in filter(request.wants, stages):
            values |= guard.attempt(name, stages[name], measurement) or {name: None}
        if request.top_eigenvalue:
            top = values["sharpness"] if "sharpness" in request.track else values.pop("sharpness")
            trace = trace and trace.with_top_eigenvalue(top)
        return trace, values

    def _sharpness(self, measurement: Measurement) -> Numbers:
        seed = measurement.objective.group.broadcast(measurement.seed)
        value, vector = top_eigenpair(measurement.matrix(), self.vectors["vector"], seed)
        self.vectors["vector"] = vector.cpu()
        return {"sharpness": value}

    def _preconditioned(self, measurement: Measurement, optimizer: Any) -> Numbers:
        objective, key = measurement.objective, "preconditioned_vector"
        scaling = StepScaling(optimizer, list(objective.named.values()))
        if not scaling.ready:
            return {"preconditioned_sharpness": None}
        seed = objective.group.broadcast(measurement.seed)
        value, vector = preconditioned_eigenpair(
            measurement.matrix(), scaling, self.vectors[key], seed
        )
        self.vectors[key] = vector.cpu()
        return {"preconditioned_sharpness": value, "stability_limit": scaling.limit}

    def _noise_scale(self, measurement: Measurement, fixed_data: bool) -> Numbers:
        if (found := signal_share(measurement)) is None:
            return {"noise_scale": None}
        # The same examples again tell nothing new, and pooling them would only make the curve lag.
        return {"noise_scale": noise_scale_of(found[0] if fixed_data else self.pool.add(*found))}


def _gauss_newton(
    trace: RecordedTrace | None, measurement: Measurement, trace_of: Callable[[str], RecordedTrace]
) -> Numbers:
    setup, known = measurement.setup, trace and trace.totals
    if known and setup.curvature == "gauss_newton":
        value, stderr = known.value, known.stderr
    elif known and known.gauss_newton is not None and _is_standard(setup.criterion):
        value, stderr = known.gauss_newton, known.gauss_newton_stderr or 0.0
    else:
        value, stderr = trace_of("gauss_newton").totals[:2]
    return {"gauss_newton": value, "gauss_newton_stderr": stderr}


def _own(name: str, function: UserFunction, measurement: Measurement) -> Numbers:
    # The user's function has no use for the graphs, and may need their room.
    measurement.release()
    value = measurement.mean_of(function)
    return {name: value if math.isfinite(value) else None}
