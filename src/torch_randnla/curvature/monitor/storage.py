"""The stored forms of a monitor's history.

Format 1 has a dict of plain numbers for each step, with every parameter's name in it. Format 2
names the columns once, and keeps the traces and standard errors of all steps in one tensor.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torch_randnla.curvature.monitor.recorded import Columns, RecordedTrace, Totals, plain_fields
from torch_randnla.curvature.results import TraceEstimate

FORMAT = 2


def store_history(history: Mapping[int, TraceEstimate]) -> dict[str, Any]:
    """The entries ``history``, ``columns`` and ``traces`` of a state."""
    traces = {step: RecordedTrace.of(estimate, step) for step, estimate in history.items()}
    places: dict[Columns, int] = {}
    entries = {
        step: {
            "columns": places.setdefault(trace.columns, len(places)),
            "totals": list(trace.totals),
            **plain_fields(trace),
        }
        for step, trace in traces.items()
    }
    numbers = [np.empty(0, np.float32), *(trace.numbers.ravel() for trace in traces.values())]
    return {
        "history": entries,
        "columns": [c.fields() | {"double": c.dtype == torch.float64} for c in places],
        "traces": torch.from_numpy(np.concatenate(numbers)),
    }


def _columns(fields: Mapping[str, Any], device: torch.device) -> tuple[Columns, Any]:
    if fields["double"]:
        return Columns.of(fields, torch.float64, device), np.float64
    return Columns.of(fields, torch.float32, device), np.float32


def _from_format_1(step: int, entry: Mapping[str, Any], device: torch.device) -> RecordedTrace:
    columns, dtype = _columns(entry, device)
    rows = [entry[f"per_module{kind}"] | entry[f"per_parameter{kind}"] for kind in ("", "_stderr")]
    numbers = np.array([[row[name] for name in columns.names] for row in rows], dtype)
    totals = Totals(entry["value"], entry["stderr"], entry["data_stderr"], entry["top_eigenvalue"])
    plain = {name: entry[name] for name in ("matvecs", "converged", "dof")}
    return RecordedTrace.make(step, totals, columns, numbers, **plain)


def restore_history(state: Mapping[str, Any], device: torch.device) -> dict[int, RecordedTrace]:
    """The history in a state of either format."""
    entries = {int(step): dict(entry) for step, entry in state["history"].items()}
    if state["format"] == 1:
        return {step: _from_format_1(step, entry, device) for step, entry in entries.items()}
    known = [_columns(fields, device) for fields in state["columns"]]
    flat, start, history = state["traces"].numpy(force=True), 0, {}
    for step, entry in entries.items():
        (columns, dtype), totals = known[entry.pop("columns")], Totals(*entry.pop("totals"))
        stop = start + 2 * len(columns.names)
        numbers = flat[start:stop].reshape(2, len(columns.names)).astype(dtype)
        history[step], start = RecordedTrace.make(step, totals, columns, numbers, **entry), stop
    return history
