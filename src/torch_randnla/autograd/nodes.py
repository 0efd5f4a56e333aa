"""Reading an autograd node, whose fields are private to torch and may change with its version."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from torch_randnla.autograd.op_table import RECORDS, UNKNOWN


@functools.cache
def _parsed(name: str) -> tuple[str, frozenset[str] | None]:
    """A class name's kind and the fields of its overload, which are None for a new overload."""
    match = re.fullmatch(r"([A-Za-z0-9]+?)Backward(\d)", name)
    kind, overload = (match[1], int(match[2])) if match else (name, 0)
    fields = RECORDS.get(kind, UNKNOWN).fields
    return kind, fields[0] if len(fields) == 1 else dict(enumerate(fields)).get(overload)


class Node:
    """An autograd node, read strictly.

    Attributes:
        name: What it computes, such as "Addmm".
        kind: Its name if its record can be trusted, and otherwise "Custom" or "Unknown".
        record: What is known of that kind.
    """

    __slots__ = ("_fields", "kind", "name", "node", "record")

    def __init__(self, node: Any) -> None:
        self.node, node_type = node, type(node)
        self.name, fields = _parsed(node_type.__name__)
        self.kind, self._fields = self.name, fields or frozenset()
        if hasattr(node, "_forward_cls"):
            self.kind, self._fields = "Custom", frozenset()
        elif fields is None or not all(hasattr(node_type, "_saved_" + name) for name in fields):
            self.kind, self._fields = "Unknown", frozenset()
        elif self.kind == "Abs" and self.saved("self").is_complex():
            self.kind = "ComplexAbs"
        self.record = RECORDS.get(self.kind, UNKNOWN)

    def has(self, name: str) -> bool:
        """Whether the record gives this overload such a field."""
        return name in self._fields

    def saved(self, name: str) -> Any:
        """A saved field. Only those in the record can be read, so that none goes unchecked."""
        if name not in self._fields:
            raise KeyError(f"The record of {type(self.node).__name__} has no field {name!r}.")
        return getattr(self.node, "_saved_" + name)

    def factor(self, which: int) -> Any:
        """The first or second factor of a product; None if no gradient needs it."""
        return self.saved(self.record.factors[which][1])

    def coefficient(self, name: str = "alpha") -> Any:
        """A number by which the node scales an operand, which is 1 for overloads without it."""
        return self.saved(name) if name in self._fields else 1

    def vjp(self, grads: Sequence[Tensor | None]) -> Sequence[Tensor | None]:
        """This node's backward step alone, with no hooks and no sum over broadcast axes."""
        found = self.node(*grads)
        return found if isinstance(found, tuple) else (found,)


def outputs_of(node: Any) -> Any:
    """The shape, dtype and device of each result of the op that made this node."""
    return node._input_metadata


def custom_function(node: Any) -> Any:
    """The ``autograd.Function`` that made this node, if one did."""
    return getattr(node, "_forward_cls", None)


def leaf_of(node: Any) -> Tensor | None:
    """The tensor whose ``.grad`` this node accumulates, if it does."""
    return getattr(node, "variable", None)


def creation_order(node: Any) -> int:
    return node._sequence_nr()


def signed(saved: int) -> int:
    """A saved dimension or index. Autograd hands negative ones back as unsigned."""
    return saved - 2**64 if saved >= 2**63 else saved


def nodes_by_type(x: Tensor) -> dict[type, list[Any]]:
    """The nodes of a tensor's graph, in no order."""
    stack: list[Any] = [x.grad_fn] if x.grad_fn is not None else []
    seen, found = {None, *stack}, defaultdict(list)
    while stack:
        node = stack.pop()
        found[type(node)].append(node)
        for fed, _ in node.next_functions:
            if fed not in seen:
                seen.add(fed)
                stack.append(fed)
    return found


def upstream_first(roots: Iterable[Any]) -> list[tuple[Any, Any]]:
    """Each node behind the roots with its ``next_functions``, after all that feed it."""
    order, seen = [], set()
    stack: list[tuple[Any, Any]] = [(root, None) for root in roots]
    while stack:
        node, following = stack.pop()
        if following is not None:
            order.append((node, following))
        elif node not in seen:
            seen.add(node)
            following = node.next_functions
            stack.append((node, following))
            stack.extend((fed, None) for fed, _ in following if fed is not None)
    return order
