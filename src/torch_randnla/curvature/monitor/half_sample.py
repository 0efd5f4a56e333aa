"""The default trace of a smooth network, from a random half of the step's examples.

Two probes of second derivatives on a whole batch take about three steps' time and four steps'
memory. The examples differ about as much as the probes do, so half of them with two probes each
tell nearly as much as all of them with one, and still separate the two kinds of noise.
"""

import math

import numpy as np
import torch

from torch_randnla.core.checks import is_finite
from torch_randnla.core.counter import derive_key
from torch_randnla.core.generators import seeded
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.random import Stream
from torch_randnla.curvature.batches import Batches, tensors_of
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.examples import count_along, take
from torch_randnla.curvature.monitor.measurement import Measurement
from torch_randnla.curvature.monitor.recorded import RecordedTrace, plain_fields
from torch_randnla.curvature.reduction import RuleCache

_LEAST_EXAMPLES = 16  # Half of fewer would leave the band too few degrees of freedom.
_TRIAL_EXAMPLES = 3  # Enough to show whether the graph keeps the examples apart.
_PICKS = -(2**41)  # The number of the stream that picks the examples, apart from all others.


def _counts(measurement: Measurement) -> list[int]:
    """The examples of each of this rank's batches; none if they are not all at hand."""
    data = Batches(measurement.data).data
    return (
        [count_along(b, measurement.axis) for b in data] if isinstance(data, list | tuple) else []
    )


def _needs_second_derivatives(measurement: Measurement) -> bool:
    """Whether it does, with every parameter probed example by example."""
    batch = Batches(measurement.data).peek(1)[0]
    few = torch.arange(min(count_along(batch, measurement.axis), _TRIAL_EXAMPLES))
    found = False
    with measurement.group.agree(), suppress_unless_out_of_memory(Exception):
        sampler = Sampler(
            measurement.graph_of(take(batch, few, measurement.axis)), None, minimal=True
        )
        found = not (sampler.split or sampler.is_coupled)
    return found


def _is_mean_over_examples(measurement: Measurement) -> bool:
    cache = measurement.setup.reduction
    if not (isinstance(cache, RuleCache) and measurement.can_cut()):
        return False
    return cache.rule is not None and cache.rule.averages


class HalfSample:
    """Finds out once whether a model and its loss suit this, and then takes the halves."""

    def __init__(self) -> None:
        self._suits: bool | None = None
        self._axis = 0

    def trace(self, measurement: Measurement, step: int) -> RecordedTrace:
        """The trace of the step's batches: from half of their examples if that can be done."""
        group, suits = measurement.objective.group, self._suits
        measurement.axis = self._axis or measurement.axis
        trace = None
        if suits is not False and _can_halve(measurement):
            if suits is None:
                suits = all(group.gather(_is_mean_over_examples(measurement)))
                with measurement.objective.active(), seeded(measurement.draw_seed):
                    suits = suits and all(group.gather(_needs_second_derivatives(measurement)))
            if suits:
                suits = (trace := _from_half(measurement, step)) is not None
        trace = trace or RecordedTrace.of(measurement.trace("hessian", None, None), step)
        # A batch on which the trace fails may have misled the trial.
        self._suits, self._axis = suits, measurement.axis
        return trace


def _can_halve(measurement: Measurement) -> bool:
    """Whether all ranks have their batches at hand, and enough examples in them."""
    if measurement.objective.sharded:
        return False
    with measurement.group.agree():
        own = _counts(measurement)
        # Whether an overflow shows should not depend on which half is taken.
        tensors = tensors_of(list(Batches(measurement.data))) if own else []
        finite = all(
            is_finite(x) for x in tensors if x.is_floating_point() and x.layout == torch.strided
        )
    counts = measurement.group.gather(own if finite else [])
    return (
        all(found and min(found) > 1 for found in counts)
        and sum(map(sum, counts)) >= _LEAST_EXAMPLES
    )


def _from_half(measurement: Measurement, step: int) -> RecordedTrace | None:
    """None if the examples of these batches cannot be told apart."""
    group, counts, axis = measurement.objective.group, _counts(measurement), measurement.axis
    rng, halves = Stream(derive_key(measurement.seed, _PICKS - group.rank)), Batches([])
    picks = [rng.permutation(count, torch.device("cpu"))[: (count + 1) // 2] for count in counts]
    batches = Batches(measurement.data)
    halves.read_from([take(b, own, axis) for b, own in zip(batches, picks, strict=True)])
    sample = RecordedTrace.of(measurement.trace("hessian", None, None, sample=halves), step)
    stderr, data_stderr = sample.totals.stderr, sample.totals.data_stderr
    if data_stderr is None or not math.isfinite(stderr):
        return None
    # The sample's error about the population is its error about the batch and the batch's own.
    share = sample.examples / sum(group.gather(sum(counts)))
    of_batch = min(data_stderr, stderr) * share**0.5
    shrink = math.sqrt(1 - (of_batch / stderr) ** 2) if stderr else 1.0
    totals = sample.totals._replace(stderr=shrink * stderr, data_stderr=of_batch)
    numbers = sample.numbers * np.array([[1], [shrink]], sample.numbers.dtype)
    return RecordedTrace.make(step, totals, sample.columns, numbers, **plain_fields(sample))
