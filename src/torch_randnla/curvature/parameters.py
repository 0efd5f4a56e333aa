"""The parameters that ``params=`` stands for."""

import difflib
import fnmatch
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn


def _matches(name: str, pattern: str) -> bool:
    return fnmatch.fnmatchcase(name, pattern) or name.startswith(pattern + ".")


def _matches_inside(name: str, pattern: str) -> bool:
    """Whether whole components of a name match, as "q_proj" does in "layers.0.q_proj.weight"."""
    return any(fnmatch.fnmatchcase(name, f"*.{pattern}{rest}") for rest in ("", ".*"))


def _named_by(pattern: str, aliases: Mapping[str, Tensor]) -> list[Tensor]:
    """A name from the model's root means that alone: "0" is no "1.0.weight"."""
    for matches in (_matches, _matches_inside):
        if found := [p for name, p in aliases.items() if matches(name, pattern)]:
            return found
    components = sorted({part for name in aliases for part in name.split(".")})
    close = difflib.get_close_matches(pattern, [*components, *aliases], n=1)
    raise ValueError(
        f"params holds {pattern!r}, which matches no parameter of the model. "
        + (f"Did you mean {close[0]!r}? " if close else "")
        + f"Its parameters have names such as {next(iter(aliases), '')!r}."
    )


def _meant_by(item: Any, aliases: Mapping[str, Tensor]) -> list[Tensor]:
    """The parameters that one tensor, module, pattern, named pair or optimizer group stands for."""
    if isinstance(item, Mapping) and "params" in item:
        return [p for x in _items(item["params"]) for p in _meant_by(x, aliases)]
    if isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Tensor | nn.Module):
        item = item[1] if isinstance(item[0], str) else item
    if isinstance(item, str):
        found = _named_by(item, aliases)
    elif isinstance(item, Tensor | nn.Module):
        given = {id(item)} if isinstance(item, Tensor) else set(map(id, item.parameters()))
        found = [p for p in aliases.values() if id(p) in given]
        # A list of a model's modules may hold some without parameters, such as a ReLU.
        if given - set(map(id, found)):
            raise ValueError(
                f"params holds a {type(item).__name__} that matches no parameter of the model. "
                "Pass the model's own parameters or submodules, and not copies of them."
            )
    else:
        raise TypeError(
            "params must hold parameters, submodules or patterns of names, but got "
            f"{type(item).__name__}."
        )
    # A module or a pattern means its trainable parameters, unless all of them are frozen.
    return [p for p in found if p.requires_grad] or found


def _items(params: Any) -> Iterable[Any]:
    if isinstance(params, Mapping):
        return params.values()
    single = isinstance(params, str | Tensor | nn.Module) or not isinstance(params, Iterable)
    return [params] if single else params


def _chosen(model: nn.Module, params: Any) -> set[int]:
    if params is None:
        return {id(p) for p in model.parameters() if p.requires_grad}
    aliases = dict(model.named_parameters(remove_duplicate=False))
    # Each entry of a ParameterList is asked for by itself, so a frozen one counts too.
    if isinstance(params, nn.ParameterList | nn.ParameterDict):
        params = list(params.parameters())
    chosen = {id(p) for item in _items(params) for p in _meant_by(item, aliases)}
    if not chosen:
        raise ValueError(
            "params holds no parameter. If it is a generator such as model.parameters(), it may "
            "be used up; if it is a module, it has no weights."
        )
    return chosen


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
