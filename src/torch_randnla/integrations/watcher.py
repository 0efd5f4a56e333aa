"""What the callbacks share: a monitor that is made once the trainer shows its model."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch.distributed as dist
from torch import nn

from torch_randnla.core.checks import check_int
from torch_randnla.curvature.monitor.trace_monitor import TraceMonitor
from torch_randnla.curvature.objective import Criterion
from torch_randnla.curvature.results import TraceEstimate


class Watcher:
    """Holds the monitor, and any state that was loaded before there was one."""

    def __init__(self, criterion: Criterion | None = None, every: int = 50, **options: Any) -> None:
        inspect.signature(TraceMonitor).bind(None, criterion, every, **options)
        self._options = {"criterion": criterion, "every": check_int("every", every), **options}
        self._monitor: TraceMonitor | None = None
        self._state: Mapping[str, Any] = {}

    @property
    def monitor(self) -> TraceMonitor:
        """The monitor, with its ``plot()``, once training has begun."""
        if self._monitor is None:
            raise RuntimeError("The callback has no monitor until training begins.")
        return self._monitor

    @property
    def history(self) -> dict[int, TraceEstimate]:
        """The estimate at each measured step."""
        return {} if self._monitor is None else self._monitor.history

    def state_dict(self) -> dict[str, Any]:
        """The monitor's state."""
        return dict(self._state) if self._monitor is None else self._monitor.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from the monitor's state."""
        if self._monitor is None:
            self._state = state_dict
        elif state_dict:
            self._monitor.load_state_dict(state_dict)

    def _watch(self, model: nn.Module, ranks: int, **defaults: Any) -> None:
        if self._monitor is not None and self._monitor.model is model:
            return
        if ranks > 1 and dist.is_available() and dist.is_initialized():
            defaults["group"] = dist.group.WORLD
        monitor = TraceMonitor(model, **{**defaults, **self._options})
        if self._state:
            monitor.load_state_dict(self._state)
        self._monitor, self._state = monitor, {}

    def _measure(self, batches: Any, step: int) -> dict[str, float]:
        return self.monitor.metrics(self.monitor.measure(batches, step))
