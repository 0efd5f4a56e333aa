"""The panels of a monitor's figure."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_randnla.curvature.monitor.journal import Journal
from torch_randnla.curvature.monitor.names import short_names
from torch_randnla.curvature.monitor.quantities import COMPANIONS
from torch_randnla.curvature.monitor.recorded import Grouping, RecordedTrace
from torch_randnla.plot.history import Curve, HeatMap, Panel, draw_panels

_MATRICES = {
    "hessian": "Hessian",
    "gauss_newton": "Gauss-Newton",
    "empirical_fisher": "Empirical Fisher",
}
_TITLES = {
    "gauss_newton": "Gauss-Newton trace",
    "sharpness": "Sharpness",
    "preconditioned_sharpness": "Preconditioned sharpness",
    "noise_scale": "Gradient noise scale, in examples",
}


def _quantiles(traces: Sequence[RecordedTrace]) -> np.ndarray:
    """The half-widths of their 95% intervals, in standard errors."""
    from scipy.special import stdtrit

    return stdtrit([max(trace.dof, 1.0) for trace in traces], 0.975)


def _total(traces: Sequence[RecordedTrace], label: str, style: Any) -> Curve:
    values, errors = np.array([trace.totals[:2] for trace in traces]).T
    return Curve(label, [t.step for t in traces], values, errors * _quantiles(traces), style)


def _trace_panel(
    measured: Sequence[RecordedTrace], smoothed: Sequence[RecordedTrace], curvature: str
) -> Panel:
    curves = [_total(measured, "measured", "points"), _total(smoothed, "smoothed", "line")]
    tops = [trace.totals.top_eigenvalue for trace in measured]
    if any(top is not None for top in tops):
        curves.append(
            Curve("top eigenvalue", curves[0].steps, np.array(tops, float), None, "dashed")
        )
    return Panel(f"{_MATRICES[curvature]} trace, with 95% bands", curves)


def _table(
    traces: Sequence[RecordedTrace], by: Grouping, depth: int | None
) -> tuple[list[str], np.ndarray]:
    """Labels, and an array of values and errors × modules × steps, NaN where a module is absent."""
    parts = [trace.parts(by, depth) for trace in traces]
    layouts = dict.fromkeys(found.names for found in parts)
    rows = {name: k for k, name in enumerate(dict.fromkeys(n for ns in layouts for n in ns))}
    table = np.full((2, len(rows), len(traces)), math.nan)
    for column, (names, values, errors) in enumerate(parts):
        table[:, [rows[name] for name in names], column] = values, errors
    return list(short_names(rows).values()), table


def _module_panel(
    traces: Sequence[RecordedTrace], by: Grouping, depth: int | None, most: int
) -> Panel:
    labels, (values, errors) = _table(traces, by, depth)
    largest = sorted(np.argsort(-np.nansum(np.abs(values), axis=1), kind="stable")[:most])
    steps, bands = [trace.step for trace in traces], errors * _quantiles(traces)
    hidden = f" ({most} largest of {len(labels)})" if len(labels) > most else ""
    curves = [Curve(labels[k], steps, values[k], bands[k], "line") for k in largest]
    return Panel(f"Smoothed trace by {by}{hidden}", curves, legend=True)


def _heat_map(traces: Sequence[RecordedTrace], depth: int | None) -> HeatMap:
    labels, (values, _) = _table(traces, "module", depth)
    sizes = np.nansum(np.abs(values), axis=0)
    shares = values / np.where(sizes > 0, sizes, 1.0)
    title = "Each module's share of the smoothed trace"
    return HeatMap(title, [trace.step for trace in traces], labels, shares)


def _other_panels(values: Mapping[int, Mapping[str, float | None]]) -> list[Panel]:
    steps = sorted(values)

    def series(name: str) -> np.ndarray:
        return np.array([values[step].get(name) for step in steps], float)

    panels = []
    for name in dict.fromkeys(name for found in values.values() for name in found):
        if name in COMPANIONS:
            continue
        band = 1.96 * series("gauss_newton_stderr") if name == "gauss_newton" else None
        curves = [Curve("measured", steps, series(name), band, "line")]
        if name == "preconditioned_sharpness":
            curves.append(
                Curve("stability limit", steps, series("stability_limit"), None, "dashed")
            )
        panels.append(Panel(_TITLES.get(name, name), curves))
    return panels


def draw_journal(
    journal: Journal,
    curvature: str,
    by: Grouping,
    depth: int | None,
    most: int,
    heat_map: bool | None,
    axes: Any,
) -> Any:
    """The figure of `TraceMonitor.plot`."""
    steps = sorted(journal.history)
    measured = [RecordedTrace.of(journal.history[step], step) for step in steps]
    smoothed = [journal.smoothed.get(trace.step, trace) for trace in measured]
    panels, shares = _other_panels(journal.values), None
    if measured:
        modules = _module_panel(smoothed, by, depth, most)
        panels = [_trace_panel(measured, smoothed, curvature), modules, *panels]
        crowded = len(measured[-1].parts("module", depth).names) > most
        if crowded if heat_map is None else heat_map:
            shares = _heat_map(smoothed, depth)
    if not panels:
        raise ValueError("There is nothing to plot: every measurement failed. See monitor.missing.")
    return draw_panels(panels, shares, axes)
