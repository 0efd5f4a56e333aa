"""An optimizer's memory in a ``state_dict``: where it is kept, and whether it is whole.

It is the entry "curvature". ``torch.distributed.checkpoint`` drops such entries, or fills in only
the keys and shapes that a new optimizer has already. It does pass a tuple in a parameter group on,
so the first group carries the same memory again, in a fixed structure that shares its tensors.
"""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.state import check_format

#: Format 2 added the group's copy, and the scales by which the Newton-type optimizers damp.
FORMAT = 2
KEY = "curvature"

_ALWAYS = ("optimizer", "shapes", "step", "seed", "draws")
_TENSORS = ("basis", "eigenvalues", "previous", "equilibration", "scales")


def _carrier(own: Mapping[str, Any], device: torch.device) -> tuple[str, tuple[Tensor, ...]]:
    """The entries as one text and one tensor for each of `_TENSORS`, which may be a placeholder."""
    tensors = {key: own[key] for key in _TENSORS if isinstance(own.get(key), Tensor)}
    plain = {key: value for key, value in own.items() if key not in tensors}
    text = json.dumps({"format": FORMAT, "plain": plain, "tensors": list(tensors)})
    return text, tuple(tensors.get(key, torch.empty(0, device=device)) for key in _TENSORS)


def _carried(carrier: Sequence[Any] | None) -> dict[str, Any]:
    """The "format" and "curvature" entries that a `_carrier` stands for."""
    if not carrier:
        return {}
    text, tensors = json.loads(carrier[0]), dict(zip(_TENSORS, carrier[1], strict=False))
    own = text["plain"] | {key: tensors[key] for key in text["tensors"] if key in tensors}
    return {"format": text["format"], KEY: own}


def packed(state: dict[str, Any], own: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """Torch's ``state`` of an optimizer, with its ``own`` entries added."""
    first, *others = state["param_groups"]
    # A distributed checkpoint wants a state for every parameter.
    empty: dict[Any, Any] = {i: {} for group in state["param_groups"] for i in group["params"]}
    return {
        **state,
        "state": {**empty, **state["state"]},
        "param_groups": [{**first, KEY: _carrier(own, device)}, *others],
        "format": FORMAT,
        KEY: own,
    }


def _incomplete(owner: str, missing: Collection[str]) -> ValueError:
    return ValueError(
        f"This saved {owner} is incomplete: its curvature lacks {', '.join(sorted(missing))}. "
        f"Pass all that {owner}.state_dict() returned."
    )


def unpacked(
    owner: str, stored: Any, present: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Torch's state and the optimizer's own entries. ``present`` are the keys of its memory now."""
    groups = stored.get("param_groups") if isinstance(stored, Mapping) else None
    carried = _carried(groups[0].get(KEY) if groups else None)
    if carried and "format" not in stored and KEY not in stored:
        stored = {**stored, **carried}
    check_format(owner, stored, FORMAT)
    if not groups:
        raise ValueError(f"This saved {owner} is incomplete: it lacks its parameter groups.")
    own, whole = stored.get(KEY), carried.get(KEY, {})
    own = dict(own) if isinstance(own, Mapping) else {}
    if set(own) == {*_ALWAYS, *present} and set(own) < set(whole):
        # A loader has filled in this optimizer's own state_dict.
        own = dict(whole)
    if missing := {*_ALWAYS, *whole} - set(own):
        raise _incomplete(owner, missing)
    rest = {key: value for key, value in stored.items() if key not in ("format", KEY)}
    rest["state"] = {key: value for key, value in stored.get("state", {}).items() if value}
    rest["param_groups"] = [{**groups[0], KEY: None}, *groups[1:]]
    return rest, own


def check_memory(
    owner: str,
    memory: Mapping[str, Any],
    shapes: Sequence[Sequence[int]],
    together: Sequence[Collection[str]],
) -> None:
    """Refuse a memory whose tensors misfit, or that has only some of the keys that go together."""
    for keys in together:
        if 0 < len(missing := set(keys) - set(memory)) < len(keys):
            raise _incomplete(owner, missing)
    positions = memory.get("positions", [])
    size = sum(math.prod(shapes[i]) for i in positions if 0 <= i < len(shapes))
    values = memory.get("eigenvalues")
    rank = values.numel() if isinstance(values, Tensor) else 0
    matrices = {"basis": (size, rank), "eigenvalues": (rank,)}
    for key in _TENSORS:
        if key in memory and (key != "scales" or isinstance(memory[key], Tensor)):
            found, expected = getattr(memory[key], "shape", None), matrices.get(key, (size,))
            if found != expected:
                raise ValueError(
                    f"This saved {owner} does not fit these parameters: its {key} should have the "
                    f"shape {expected}, but has {found and tuple(found)}."
                )
