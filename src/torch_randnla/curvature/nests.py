"""Walking the containers in which batches and outputs come."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import Dataset


def attributes_of(value: Any) -> dict[str, Any] | None:
    """The fields of a dataclass, or of a plain object that holds tensors; None for all else."""
    if isinstance(value, type | Dataset | Tensor):
        return None
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if hasattr(value, field.name)]
        return {name: getattr(value, name) for name in names} | getattr(value, "__dict__", {})
    if callable(value):
        return None
    slots = getattr(type(value), "__slots__", ())
    found = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    found |= getattr(value, "__dict__", {})
    return found if any(isinstance(item, Tensor) for item in found.values()) else None


def children(value: Any) -> dict[Any, Any] | None:
    """What a container holds, by key, position or attribute; None if it is no container."""
    if isinstance(value, Tensor | str | bytes | int | float | PackedSequence) or value is None:
        return None
    if isinstance(value, Mapping):
        return dict(value.items())
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    return attributes_of(value)


def rebuilt(value: Any, items: dict[Any, Any]) -> Any:
    """A container like ``value`` that holds these `children`."""
    if isinstance(value, Mapping):
        try:
            return type(value)(items)  # type: ignore[call-arg]
        except TypeError:
            return items
    if isinstance(value, tuple | list):
        parts = list(items.values())
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    # A copy skips __init__, which may tokenize or shift what it is given.
    other = copy.copy(value)
    for name, item in items.items():
        object.__setattr__(other, name, item)
    return other


def map_leaves(function: Callable[[Any], Any], value: Any, inside: tuple[int, ...] = ()) -> Any:
    """A nest like ``value``, with ``function`` of all that is no container.

    ``inside`` holds the ids of the containers around ``value``, to which it may refer back.
    """
    if isinstance(value, PackedSequence):
        # Its sizes stay on the CPU, and its first axis is not the examples.
        return value._replace(data=function(value.data))
    if id(value) in inside:
        return value
    if (items := children(value)) is None:
        return function(value)
    inside = (*inside, id(value))
    return rebuilt(value, {key: map_leaves(function, x, inside) for key, x in items.items()})


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """A nest like ``value``, with ``function`` of each tensor."""
    return map_leaves(lambda x: function(x) if isinstance(x, Tensor) else x, value)


def leaves_of(value: Any, inside: tuple[int, ...] = ()) -> list[Any]:
    """All that a nest holds, in the order in which `map_leaves` visits it."""
    if isinstance(value, PackedSequence):
        return [value.data]
    if id(value) in inside:
        return []
    if (items := children(value)) is None:
        return [value]
    return [x for item in items.values() for x in leaves_of(item, (*inside, id(value)))]


def tensors_of(value: Any) -> list[Tensor]:
    return [x for x in leaves_of(value) if isinstance(x, Tensor)]
