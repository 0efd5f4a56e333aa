"""The Hessian's trace in a run of Transformers' Trainer."""

import sys
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from transformers import Trainer, TrainerCallback

from torch_randnla.autograd.model_state import unwrap
from torch_randnla.integrations.watcher import Watcher

_FILE = "trace_monitor.pt"


def _calling_trainer() -> Any:
    """Callbacks are not handed their trainer, and only its ``log`` reaches every reporter."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if isinstance(trainer := frame.f_locals.get("self"), Trainer):
            return trainer
        frame = frame.f_back
    raise RuntimeError("TransformersCallback must be run by a transformers.Trainer.")


class TransformersCallback(Watcher, TrainerCallback):
    """Logs the Hessian's trace through a ``transformers.Trainer`` every ``every`` optimizer steps.

    It takes the arguments of `TraceMonitor` but the model. By default the loss is the model's own,
    on all the batches of the step and of all processes. A trainer that keeps the labels from the
    model, for label smoothing or a loss of its own, needs ``data=`` or ``batch_loss=``. The history
    goes into each checkpoint, and is read back when training resumes from the output directory.
    """

    _batches: list[Any] | None = None
    _hook: Any = None

    def _record(self, model: Any, args: Any, kwargs: dict[str, Any]) -> None:
        # That count spans the step's batches, which the monitor weighs by itself.
        batch = {key: x for key, x in kwargs.items() if key != "num_items_in_batch"}
        if self._batches is not None:
            self._batches.append(batch)

    def _stop_recording(self) -> list[Any] | None:
        if self._hook is not None:
            self._hook.remove()
        batches, self._batches, self._hook = self._batches, None, None
        return batches

    @staticmethod
    def _checkpoint(args: Any, state: Any) -> Path:
        return Path(args.output_dir, f"checkpoint-{state.global_step}")

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._watch(kwargs["model"], args.world_size)
        path = self._checkpoint(args, state) / _FILE
        if state.global_step and path.exists():
            self.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._stop_recording()
        if state.global_step % self.monitor.every == 0:
            model = unwrap(self.monitor.model)[0]
            self._batches = []
            self._hook = model.register_forward_pre_hook(self._record, with_kwargs=True)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if (batches := self._stop_recording()) is not None:
            _calling_trainer().log(self._measure(batches, state.global_step))

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        folder = self._checkpoint(args, state)
        if args.should_save and folder.is_dir():
            torch.save(self.state_dict(), folder / _FILE)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._stop_recording()
