"""The Hessian's trace in a run of Transformers' Trainer."""

import sys
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from transformers import Trainer, TrainerCallback

from torch_randnla.autograd.model_state import unwrap
from torch_randnla.integrations.watcher import Watcher


def _trainer_frames() -> Iterator[Mapping[str, Any]]:
    """The local variables of the trainer's methods that are running, innermost first."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if isinstance(frame.f_locals.get("self"), Trainer):
            yield frame.f_locals
        frame = frame.f_back


def _calling_trainer() -> Any:
    """Callbacks are not handed their trainer, and only its ``log`` reaches every reporter."""
    for variables in _trainer_frames():
        return variables["self"]
    raise RuntimeError("TransformersCallback must be run by a transformers.Trainer.")


def _resumed_folder() -> Path | None:
    """The checkpoint that ``train()`` was given, of which callbacks are not told either."""
    given = (variables.get("resume_from_checkpoint") for variables in _trainer_frames())
    return next((Path(folder) for folder in given if isinstance(folder, str | PathLike)), None)


class TransformersCallback(Watcher, TrainerCallback):
    """Logs the Hessian's trace through a ``transformers.Trainer`` every ``every`` optimizer steps.

    The history goes into each checkpoint, and is read back from the one that training resumes
    from. Several callbacks can share a trainer, and resume in the same order.

    Args:
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. By default the loss is the model's own, on all the batches
            of the step and of all processes. A trainer that keeps the labels from the model, for
            label smoothing or a loss of its own, needs ``data=`` or ``batch_loss=``.
        every: The optimizer steps between measurements. Default: 50.
        **options: The keyword arguments of `TraceMonitor`. ``optimizer`` defaults to the trainer's.

    Examples:
        >>> import torch_randnla as rla
        >>> track = "trace", "preconditioned_sharpness"
        >>> callbacks = [rla.integrations.TransformersCallback(track=track, by="role")]
    """

    _batches: list[Any] | None = None
    _hook: Any = None

    def _record(self, model: Any, args: Any, kwargs: dict[str, Any]) -> None:
        # That count spans the step's batches, which the monitor weighs by itself.
        batch = {key: x for key, x in kwargs.items() if key != "num_items_in_batch"}
        if self._batches is not None:
            self._batches.append(batch)

    def _unhook(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._hook = None

    def _stop_recording(self) -> list[Any] | None:
        self._unhook()
        batches, self._batches = self._batches, None
        return batches

    @property
    def _file(self) -> str:
        return f"trace_monitor{self._suffix}.pt"

    @staticmethod
    def _checkpoint(args: Any, state: Any) -> Path:
        return Path(args.output_dir, f"checkpoint-{state.global_step}")

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        trainers = (variables["self"] for variables in _trainer_frames())
        self._take_place(next((trainer.callback_handler.callbacks for trainer in trainers), ()))
        self._watch(kwargs["model"], args.world_size, kwargs.get("optimizer"))
        path = (_resumed_folder() or self._checkpoint(args, state)) / self._file
        if state.global_step and path.exists():
            self.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._stop_recording()
        if state.global_step % self.monitor.every == 0:
            model = unwrap(self.monitor.model)[0]
            self._batches = []
            self._hook = model.register_forward_pre_hook(self._record, with_kwargs=True)

    def on_pre_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if (batches := self._stop_recording()) is None:
            return
        trainer = _calling_trainer()
        # Another callback would take this one's forward passes for those of the step.
        for callback in trainer.callback_handler.callbacks:
            if isinstance(callback, TransformersCallback):
                callback._unhook()
        if metrics := self._measure(batches, state.global_step):
            trainer.log(metrics)

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        folder = self._checkpoint(args, state)
        if args.should_save and folder.is_dir():
            torch.save(self.state_dict(), folder / self._file)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._stop_recording()
