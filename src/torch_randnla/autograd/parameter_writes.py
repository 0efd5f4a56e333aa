"""Keeping a forward pass from changing parameters, as an EMA codebook or a norm constraint does.

Copying every parameter for every pass would double a model's memory. So writes are watched for: the
first one to a parameter is held back, and the pass is repeated with a copy in its place.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import RUNNING_STATE
from torch_randnla.autograd.rewriting import Function, current_pass, replace_by_rule
from torch_randnla.core.undo import on_exit

_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]
_OPERATORS = frozenset(
    f"__{name}__" for name in ("setitem", "iadd", "isub", "imul", "idiv", "itruediv", "ipow")
)


def _storage(x: Any) -> int | None:
    plain = type(x) in (Tensor, nn.Parameter) and x.layout == torch.strided
    return x.untyped_storage()._cdata if plain else None


def _put_back(x: Tensor, data: Tensor, value: Tensor) -> None:
    x.data = data.copy_(value)


class WriteGuard:
    """Watches the parameters of some modules, and their large plain tensors, during one pass.

    Attributes:
        written: The parameters that need copies, by id. The pass adds to them.
        spoilt: Whether a write was held back, so that the pass must be repeated.
    """

    def __init__(
        self, holders: Sequence[Any], stand_ins: dict[int, Tensor], written: dict[int, Tensor]
    ) -> None:
        self._stand_ins = stand_ins
        self.written, self.spoilt, self._copied = written, False, set(written)
        # These tables still hold the originals after the modules are given others.
        self._tables = [vars(x).get("_parameters") for x in holders]
        self._holders, self._saved = holders, set[int]()

    def copies(self) -> dict[int, Tensor]:
        """The stand-ins, with copies that lead back to them or to the written parameters."""
        stand_ins = self._stand_ins
        return stand_ins | {key: stand_ins.get(key, p).clone() for key, p in self.written.items()}

    @functools.cached_property
    def _by_storage(self) -> dict[int | None, list[tuple[int, Tensor]]]:
        found: dict[int | None, list[tuple[int, Tensor]]] = {}
        params = [p for table in self._tables if table for _, p in table.items() if p is not None]
        plain = (x for holder in self._holders for x in vars(holder).values() if type(x) is Tensor)
        large = [x for x in plain if x.numel() > RUNNING_STATE and x.grad_fn is None]
        self._copied.update(map(id, large))
        for x in (*params, *large):
            for own in {x, self._stand_ins.get(id(x), x)}:
                found.setdefault(_storage(own), []).append((id(x), own))
        found.pop(None, None)
        return found

    def allows(self, target: Any) -> bool:
        """Whether a tensor, or a list of them, may be changed now."""
        allowed = True
        for x in target if isinstance(target, list | tuple) else (target,):
            for key, own in self._by_storage.get(_storage(x), ()):
                if key not in self._copied:
                    self.written[key], self.spoilt, allowed = own, True, False
                elif id(own) not in self._saved:
                    # No copy can stand in for it here, so its value is kept instead.
                    self._saved.add(id(own))
                    on_exit(_put_back, own, own.data, own.detach().clone())
        return allowed


def _guarded(function: Function, *args: Any, **kwargs: Any) -> Any:
    target, before_write = args[0] if args else kwargs.get("tensor"), current_pass().before_write
    # Autograd itself keeps a recorded op from writing to a parameter.
    recorded = getattr(target, "grad_fn", None) is not None and torch.is_grad_enabled()
    if recorded or before_write is None or before_write(target):
        return function(*args, **kwargs)
    return None if function == _SET_DATA else target


def _if_it_writes(function: Any) -> Function | None:
    name = getattr(function, "__name__", "").partition(".")[0]
    in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    writes = in_place or name in _OPERATORS or function == _SET_DATA
    return functools.partial(_guarded, function) if writes else None


replace_by_rule(_if_it_writes, measuring=True)
