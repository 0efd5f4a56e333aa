"""The Hessian's trace in a Lightning run."""

import inspect
from typing import Any

from lightning.pytorch import Callback

from torch_randnla.curvature.monitor.failures import SkippedBatchError
from torch_randnla.integrations.watcher import Watcher


class _UnsettledKey(str):
    """The key of a callback that has not seen the others yet, which equals no other such key.

    The trainer checks that the callbacks' keys differ before it shows them to each other.
    """

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other if isinstance(other, _UnsettledKey) else str.__eq__(self, other)


class LightningCallback(Watcher, Callback):
    """Logs the Hessian's trace to a Lightning trainer's loggers every ``every`` optimizer steps.

    With several processes, the trace is that of all their batches. The history goes into the
    trainer's checkpoints. Several callbacks can share a trainer, and resume in the same order.

    Args:
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. By default, with no ``batch_loss`` either, it is that
            of the module's own ``training_step``, whose logging is switched off for the call.
        every: The optimizer steps between measurements. Default: 50.
        **options: The keyword arguments of `TraceMonitor`. ``optimizer`` defaults to the trainer's.

    Examples:
        >>> import torch_randnla as rla
        >>> track = "trace", "preconditioned_sharpness"
        >>> callbacks = [rla.integrations.LightningCallback(every=100, track=track)]
    """

    _batch_index = 0
    _last_step: int | None = None

    def _training_loss(self, module: Any, batch: Any) -> Any:
        # The monitor puts back every attribute that this call sets.
        module.log = module.log_dict = lambda *args, **kwargs: None
        takes_index = len(inspect.signature(module.training_step).parameters) > 1
        loss = module.training_step(*((batch, self._batch_index) if takes_index else (batch,)))
        if loss is None:
            raise SkippedBatchError("training_step returned None for this batch.")
        return loss

    @property
    def state_key(self) -> str:
        """The key of its state in a checkpoint."""
        name = type(self).__qualname__
        return _UnsettledKey(name) if self._place is None else name + self._suffix

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._take_place(trainer.callbacks)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        own_loss = not (self._options["criterion"] or self._options.get("batch_loss"))
        if own_loss and not pl_module.automatic_optimization:
            raise ValueError(
                "With manual optimization, training_step changes the weights and cannot be run "
                "again. Pass criterion= or batch_loss= to the callback."
            )
        self._last_step = None
        loss = self._training_loss if own_loss else None
        self._watch(pl_module, trainer.world_size, trainer.optimizers, batch_loss=loss)

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        step, last, every = trainer.global_step, self._last_step, self.monitor.every
        self._last_step, self._batch_index = step, batch_idx
        # The step stands still while gradients accumulate, and jumps with several optimizers.
        if step // every > (step - 1 if last is None else last) // every:
            metrics = self._measure([batch], step)
            for logger in trainer.loggers if metrics else ():
                logger.log_metrics(metrics, step=step)
