"""All that a monitor has measured."""

from collections.abc import Mapping
from typing import Any

import torch

from torch_randnla.curvature.monitor.recorded import Grouping, RecordedTrace
from torch_randnla.curvature.monitor.smoothing import TraceSmoother
from torch_randnla.curvature.monitor.storage import restore_history, store_history

Numbers = dict[str, float | None]


class Journal:
    """The measurements by step.

    Attributes:
        history, smoothed: The traces as they were measured, and pooled.
        values: The other quantities of each step that was measured; None where one is missing.
        missing: Why a step lacks some of its quantities.
    """

    def __init__(self, fixed_data: bool) -> None:
        self.history: dict[int, Any] = {}
        self.smoothed: dict[int, RecordedTrace] = {}
        self.values: dict[int, Numbers] = {}
        self.missing: dict[int, str] = {}
        self._fixed_data = fixed_data
        self._smoother = TraceSmoother(fixed_data)

    def add(
        self, step: int, trace: RecordedTrace | None, values: Numbers, reason: str | None
    ) -> None:
        """Record a measurement, in place of any earlier one of this step."""
        in_order = not self.smoothed or step > next(reversed(self.smoothed))
        self.values[step] = values
        self.history.pop(step, None)
        self.missing.pop(step, None)
        if trace is not None:
            self.history[step] = trace
        if reason is not None:
            self.missing[step] = reason
        if not in_order:
            self._smooth_again()
        elif trace is not None:
            self.smoothed[step] = self._smoother.update(trace)

    def _smooth_again(self) -> None:
        self._smoother = TraceSmoother(self._fixed_data)
        self.smoothed.clear()
        for step in sorted(self.history):
            self.smoothed[step] = self._smoother.update(RecordedTrace.of(self.history[step], step))

    def trace(self, step: int) -> RecordedTrace | None:
        return RecordedTrace.of(self.history[step], step) if step in self.history else None

    def record(self, step: int, by: Grouping | None = None, depth: int | None = None) -> Numbers:
        """The numbers of one step."""
        record: Numbers = {}
        if (trace := self.trace(step)) is not None:
            record = trace_numbers(trace)
            if (smoothed := self.smoothed.get(step)) is not None:
                record["smoothed"], record["smoothed_stderr"] = smoothed.totals[:2]
        record |= self.values.get(step, {})
        if trace is not None and by is not None:
            names, values, _ = trace.parts(by, depth)
            record |= {f"trace/{n}": x for n, x in zip(names, values.tolist(), strict=True)}
        return record

    def steps(self) -> list[int]:
        return sorted(self.history.keys() | self.values.keys())

    def state(self) -> dict[str, Any]:
        values = {step: dict(numbers) for step, numbers in self.values.items()}
        return store_history(self.history) | {"values": values, "missing": dict(self.missing)}

    @classmethod
    def of(cls, history: Mapping[int, Any], fixed_data: bool) -> "Journal":
        journal = cls(fixed_data)
        journal.history = {step: RecordedTrace.of(trace, step) for step, trace in history.items()}
        journal._smooth_again()
        return journal

    @classmethod
    def restore(cls, state: Mapping[str, Any], device: torch.device, fixed_data: bool) -> "Journal":
        journal = cls.of(restore_history(state, device), fixed_data)
        if state["format"] > 1:
            journal.values = {int(step): dict(found) for step, found in state["values"].items()}
            journal.missing = dict(state["missing"])
        return journal


def trace_numbers(trace: RecordedTrace) -> Numbers:
    totals = trace.totals
    optional = {"data_stderr": totals.data_stderr, "top_eigenvalue": totals.top_eigenvalue}
    known = {name: x for name, x in optional.items() if x is not None}
    return {"trace": totals.value, "stderr": totals.stderr, **known}
