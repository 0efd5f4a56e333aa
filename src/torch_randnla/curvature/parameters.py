"""The parameters that ``params=`` stands for."""

import fnmatch
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn


def _matches(name: str, pattern: str) -> bool:
    return fnmatch.fnmatchcase(name, pattern) or name.startswith(pattern + ".")


def _meant_by(item: Any, aliases: Mapping[str, Tensor]) -> list[Tensor]:
    """The parameters that one tensor or pattern stands for."""
    if isinstance(item, str):
        found = [p for name, p in aliases.items() if _matches(name, item)]
        # A pattern means the trainable matches, unless all of them are frozen.
        found = [p for p in found if p.requires_grad] or found
    else:
        found = [p for p in aliases.values() if p is item]
    if not found:
        what = repr(item) if isinstance(item, str) else f"a {type(item).__name__} that"
        raise ValueError(
            f"params holds {what} matches no parameter of the model. Pass tensors from "
            f"model.parameters(), or patterns for names such as {next(iter(aliases), '')!r}."
        )
    return found


def _chosen(model: nn.Module, params: Any) -> set[int]:
    if params is None:
        return {id(p) for p in model.parameters() if p.requires_grad}
    aliases = dict(model.named_parameters(remove_duplicate=False))
    if isinstance(params, Mapping):
        params = params.values()
    items = [params] if isinstance(params, str | Tensor) else params
    return {id(p) for item in items for p in _meant_by(item, aliases)}


def select(model: nn.Module, params: Any) -> dict[str, Tensor]:
    """The chosen parameters by name, in the model's own order."""
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("The model has lazy layers with no weights yet. Run it once first.")
    chosen = _chosen(model, params)
    named: dict[str, Tensor] = {name: p for name, p in model.named_parameters() if id(p) in chosen}
    if not named:
        raise ValueError(
            "The model has no trainable parameter. Set requires_grad on some, or pass params=."
        )
    for name, p in named.items():
        if not p.is_floating_point() or p.layout != torch.strided:
            raise TypeError(
                f"Curvature needs dense real parameters, but {name} is {p.dtype}, {p.layout}. "
                "Leave it out with params=."
            )
    return named
