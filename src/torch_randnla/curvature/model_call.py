"""How a batch is handed to a model, and its loss read from what comes back."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

Criterion = Callable[[Any, Any], Tensor]
BatchLoss = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Evaluation:
    """One batch's loss. ``outputs`` and ``target`` are there if a criterion took them."""

    loss: Tensor
    outputs: Any = None
    target: Any = None


def _accepted(model: nn.Module, batch: Mapping[str, Any]) -> dict[str, Any]:
    """The batch without the ids, texts and other non-tensors that ``forward`` has no name for."""
    try:
        names = inspect.signature(model.forward).parameters
    except ValueError:
        return dict(batch)
    return {key: x for key, x in batch.items() if key in names or isinstance(x, Tensor)}


def _scalar(result: Any) -> Tensor:
    loss = result.get("loss") if isinstance(result, Mapping) else getattr(result, "loss", result)
    if isinstance(loss, tuple) and loss:
        loss = loss[0]
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"Expected a loss or an object with .loss, but got {type(result).__name__} without "
            "one. Put the labels in the batch, or pass criterion= or batch_loss=."
        )
    if loss.numel() != 1 or not loss.is_floating_point():
        raise ValueError(
            f"The loss must be one real number, but has shape {tuple(loss.shape)} and dtype "
            f'{loss.dtype}. Use reduction="mean" or "sum".'
        )
    return loss


def loss_of_batch(
    model: nn.Module, batch: Any, criterion: Criterion | None, batch_loss: BatchLoss | None
) -> Evaluation:
    """Run the model on a batch, as a training step would."""
    if batch_loss is not None:
        return Evaluation(_scalar(batch_loss(model, batch)))
    if criterion is None:
        if not isinstance(batch, Mapping):
            raise TypeError(
                f"With no criterion a batch must be a dict, but got {type(batch).__name__}. "
                "Pass criterion= for (inputs, target) batches, or batch_loss=."
            )
        return Evaluation(_scalar(model(**_accepted(model, batch))))
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        raise TypeError(
            f"With a criterion a batch must be (*inputs, target), but got a "
            f"{type(batch).__name__} that is not. Pass batch_loss= for other batches."
        )
    outputs = model(*batch[:-1])
    return Evaluation(_scalar(criterion(outputs, batch[-1])), outputs, batch[-1])
