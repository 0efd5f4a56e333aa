"""The part of a graph that one call has added."""

from typing import Any

from torch import Tensor

from torch_randnla.autograd.nodes import creation_order


def nodes_after(start: Tensor, output: Tensor) -> set[Any]:
    """The nodes behind ``output`` that were made after that of ``start``, in this thread.

    The history of ``start``, such as an ODE solver's earlier steps, is not visited.
    """
    first, found, stack = creation_order(start.grad_fn), set(), [output.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in found and creation_order(node) > first:
            found.add(node)
            stack.extend(fed for fed, _ in node.next_functions)
    return found
