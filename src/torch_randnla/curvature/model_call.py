"""How a batch is handed to a model, and its loss read from what comes back."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, is_dataclass
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_randnla.core.memory import is_out_of_memory
from torch_randnla.curvature.nests import attributes_of

Criterion = Callable[[Any, Any], Tensor]
BatchLoss = Callable[[Any, Any], Any]

#: The errors that can be raised again with a longer message.
_PLAIN_ERRORS = (TypeError, ValueError, RuntimeError, AttributeError, IndexError)


@dataclass(frozen=True)
class Evaluation:
    """One batch's loss. ``outputs`` and ``target`` are there if a criterion took them."""

    loss: Tensor
    outputs: Any = None
    target: Any = None


def _slots(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    """The arguments of ``forward``; empty if it does not show them, as compiled code may not."""
    try:
        return inspect.signature(model.forward).parameters
    except ValueError:
        return {}


def _accepted(model: nn.Module, batch: Mapping[str, Any]) -> dict[str, Any]:
    """The batch without the ids, texts and other non-tensors that ``forward`` has no name for."""
    names = _slots(model) or batch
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


def _arguments(model: nn.Module, inputs: Sequence[Any]) -> tuple[Sequence[Any], dict[str, Any]]:
    """The inputs as ``forward`` takes them. A lone tuple or dict is unpacked if it must be."""
    if len(inputs) != 1 or not isinstance(inputs[0], tuple | list | Mapping):
        return inputs, {}
    (nest,), slots = inputs, _slots(model)
    positional = [p for p in slots.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    several = sum(p.default is p.empty for p in positional) > 1
    if not isinstance(nest, Mapping):
        return (nest if several else inputs), {}
    # forward(self, x) may well take a dict that has the key "x" among others.
    named = len(positional) > 1 and positional[0].name in nest
    fits = all(key in slots for key, x in nest.items() if isinstance(x, Tensor))
    return ((), _accepted(model, nest)) if several or (named and fits) else (inputs, {})


def _own_loss(model: nn.Module, batch: Any) -> Tensor:
    if isinstance(batch, Mapping):
        return _scalar(model(**_accepted(model, batch)))
    fields = batch._asdict() if hasattr(batch, "_asdict") else attributes_of(batch)
    if fields is None:
        raise TypeError(
            f"With no criterion a batch must be a dict or a dataclass, but got "
            f"{type(batch).__name__}. Pass criterion= for (inputs, target) batches, or batch_loss=."
        )
    first = next(iter(_slots(model).values()), None)
    whole = first and first.kind <= first.POSITIONAL_OR_KEYWORD and first.name not in fields
    return _scalar(model(batch) if whole else model(**_accepted(model, fields)))


def _with_criterion(model: nn.Module, batch: Any, criterion: Criterion) -> Evaluation:
    fields = batch
    if is_dataclass(batch) and not isinstance(batch, Mapping):
        fields = list((attributes_of(batch) or {}).values())
    if not isinstance(fields, tuple | list) or len(fields) < 2:
        raise TypeError(
            f"With a criterion a batch must be (*inputs, target), but got a "
            f"{type(batch).__name__} that is not. Pass batch_loss= for other batches."
        )
    args, kwargs = _arguments(model, fields[:-1])
    outputs = model(*args, **kwargs)
    target = fields[-1]
    if isinstance(outputs, Tensor) and isinstance(target, Tensor):
        # A model on several devices ends on another than it began.
        target = target.to(outputs.device)
    return Evaluation(_scalar(criterion(outputs, target)), outputs, target)


def outputs_of_batch(model: nn.Module, batch: Any) -> Any:
    """What the model returns for ``x``, ``(x,)``, ``(*inputs, target)`` or a dict, less labels."""
    if isinstance(batch, Mapping):
        return model(**{key: x for key, x in _accepted(model, batch).items() if key != "labels"})
    listed = isinstance(batch, tuple | list) and not isinstance(batch, PackedSequence)
    args, kwargs = _arguments(model, (batch[:-1] or batch) if listed else [batch])
    return model(*args, **kwargs)


def _looks_split(batch: Any) -> bool:
    """Whether a batch could be the pieces of ``x.split(n)``, which were meant as several."""
    if not isinstance(batch, tuple | list) or not batch:
        return False
    if not all(isinstance(x, Tensor) and not x.is_nested for x in batch):
        return False
    return len({(x.ndim, x.dtype) for x in batch}) == 1


def loss_of_batch(
    model: nn.Module, batch: Any, criterion: Criterion | None, batch_loss: BatchLoss | None
) -> Evaluation:
    """Run the model on a batch, as a training step would."""
    try:
        if batch_loss is not None:
            return Evaluation(_scalar(batch_loss(model, batch)))
        if criterion is None:
            return Evaluation(_own_loss(model, batch))
        return _with_criterion(model, batch, criterion)
    except Exception as error:
        if type(error) not in _PLAIN_ERRORS or is_out_of_memory(error) or not _looks_split(batch):
            raise
        raise type(error)(
            f"{error}\nThe {type(batch).__name__} of {len(batch)} tensors was taken as one batch. "
            "To pass several batches of one tensor each, pass iter(tensors) or a DataLoader, or "
            "wrap each, as in [(x,) for x in tensors]."
        ) from error
