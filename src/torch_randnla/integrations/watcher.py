"""What the callbacks share: a monitor that is made once the trainer shows its model."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import torch.distributed as dist
from torch import nn

from torch_randnla.core.checks import check_int
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.model_call import Criterion
from torch_randnla.curvature.monitor.quantities import read_track
from torch_randnla.curvature.monitor.recorded import RecordedTrace
from torch_randnla.curvature.monitor.trace_monitor import TraceMonitor


class Watcher:
    """Holds the monitor, and any state that was loaded before there was one."""

    #: Its place among the trainer's callbacks of this kind, and the prefix of its keys there.
    _place: int | None = None
    _prefix: str | None = None

    def __init__(self, criterion: Criterion | None = None, every: int = 50, **options: Any) -> None:
        inspect.signature(TraceMonitor).bind(None, criterion, every, **options)
        self._options = {"criterion": criterion, "every": check_int("every", every), **options}
        if "track" in options:
            self._options["track"] = read_track(options["track"])
        self._monitor: TraceMonitor | None = None
        self._state: Mapping[str, Any] = {}

    @property
    def monitor(self) -> TraceMonitor:
        """The monitor, with ``smoothed``, ``records()`` and ``plot()``, during and after a run."""
        if self._monitor is None:
            raise RuntimeError("The callback has no monitor until training begins.")
        return self._monitor

    @property
    def history(self) -> dict[int, RecordedTrace]:
        """The estimate at each measured step."""
        return {} if self._monitor is None else self._monitor.history

    def state_dict(self) -> dict[str, Any]:
        """The monitor's state."""
        return dict(self._state) if self._monitor is None else self._monitor.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Resume from ``state_dict``, which holds the monitor's state."""
        if self._monitor is None:
            self._state = state_dict
        elif state_dict:
            self._monitor.load_state_dict(state_dict)

    def _wanted_prefix(self) -> str:
        return self._options.get("name") or self._options.get("curvature", "hessian")

    def _take_place(self, callbacks: Iterable[Any]) -> None:
        """Keep clear of the keys and the stored state of the callbacks before this one."""
        watchers = [callback for callback in callbacks if isinstance(callback, Watcher)]
        self._place = watchers.index(self) if self in watchers else 0
        prefix = self._wanted_prefix()
        taken = sum(other._wanted_prefix() == prefix for other in watchers[: self._place])
        self._prefix = f"{prefix}_{taken + 1}" if taken else self._options.get("name")

    @property
    def _suffix(self) -> str:
        return f"_{self._place + 1}" if self._place else ""

    @property
    def _finds_optimizer(self) -> bool:
        wanted = "preconditioned_sharpness" in self._options.get("track", ())
        return wanted and self._options.get("optimizer") is None

    def _watch(self, model: nn.Module, ranks: int, optimizer: Any = None, **defaults: Any) -> None:
        own = {"optimizer": optimizer} if self._finds_optimizer else {}
        own["name"] = self._prefix or self._options.get("name")
        if self._monitor is not None and self._monitor.model is model:
            # Another run of the same model has an optimizer of its own.
            vars(self._monitor).update(own)
            return
        if ranks > 1 and dist.is_available() and dist.is_initialized():
            defaults["group"] = dist.group.WORLD
        monitor = TraceMonitor(model, **{**defaults, **self._options, **own})
        if self._state:
            monitor.load_state_dict(self._state)
        self._monitor, self._state = monitor, {}

    def _measure(self, batches: list[Any], step: int) -> dict[str, float]:
        # A list that holds one bare tensor would be taken for a batch itself.
        data = Batches([])
        data.read_from(batches)
        self.monitor.measure(data, step)
        return self.monitor.metrics(step)
