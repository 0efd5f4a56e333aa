"""Input tensors and activations among ``params=``: curvature in what is no parameter."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from torch_randnla.autograd.graph import backward
from torch_randnla.autograd.nodes import Node
from torch_randnla.core.precision import eps, wide
from torch_randnla.core.undo import push_mode
from torch_randnla.curvature.batches import map_tensors, tensors_of


def split_inputs(model: nn.Module, params: Any) -> tuple[Any, dict[str, Tensor]]:
    """What ``params`` holds of the model, and by name the other tensors in it."""
    if isinstance(params, str | nn.Module) or not isinstance(params, Iterable):
        return params, {}
    named = isinstance(params, Mapping)
    items = [params] if isinstance(params, Tensor) else list(params.values() if named else params)  # type: ignore[attr-defined]
    others = [isinstance(x, Tensor) and not isinstance(x, nn.Parameter) for x in items]
    own = {id(p) for p in model.parameters()} if any(others) else set()
    rest, inputs = [], dict[str, Tensor]()
    for key, x, other in zip(params if named else items, items, others, strict=True):
        if not other or id(x) in own:
            rest.append(x)
        elif not (x.requires_grad and x.is_floating_point() and x.layout == torch.strided):
            raise ValueError(
                "params holds a Tensor that matches no parameter of the model. An input or an "
                "activation must be dense and real, and require grad: call requires_grad_() on it."
            )
        elif not any(x is earlier for earlier in inputs.values()):
            inputs[str(key) if named else f"inputs.{len(inputs)}"] = x
    return rest, inputs


def _way_to(x: Tensor, source: Tensor) -> list[Any] | None:
    """The nodes through which ``x`` comes of ``source``; None if it does not."""
    end, start = get_gradient_edge(source), get_gradient_edge(x)
    known: dict[Any, bool] = {}

    def leads(node: Any, number: int) -> bool:
        if node is None or node is end.node:
            return node is not None and number == end.output_nr
        if node not in known:
            known[node] = any([leads(*edge) for edge in node.next_functions])  # noqa: C419
        return known[node]

    return [node for node in known if known[node]] if leads(start.node, start.output_nr) else None


class _Rerouted(torch.autograd.Function):
    """A linear function ``x`` of ``source``, as the same function of a leaf that copies that."""

    @staticmethod
    def forward(ctx: Any, tensors: tuple[Tensor, Tensor], leaf: Tensor) -> Tensor:
        ctx.x, ctx.source = tensors
        return ctx.x.detach().to(leaf.dtype, copy=True)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Any:
        return None, backward([ctx.x], [g.to(ctx.x.dtype)], [ctx.source])[0]


class _Substitute(TorchFunctionMode):
    """Puts leaves in place of activations: those that the loss holds, and those made again."""

    def __init__(self, missing: dict[int, Tensor], by_value: set[int]) -> None:
        super().__init__()
        self.leaves, self.missing, self.by_value = dict(missing), missing, by_value

    def _swap(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self._swap, x))
        self.missing.pop(id(x), None)
        return self.leaves.get(id(x), x)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*self._swap(args), **{k: self._swap(x) for k, x in (kwargs or {}).items()})
        for key, leaf in self.missing.items() if type(out) is Tensor else ():
            if torch.is_grad_enabled() and _equals(out, leaf):
                self.by_value.add(key)
                return out + (self.missing.pop(key) - leaf.detach()).to(out.dtype)
        return out


def _equals(x: Tensor, leaf: Tensor) -> bool:
    if (x.shape, x.dtype, x.device) != (leaf.shape, leaf.dtype, leaf.device) or not x.numel():
        return False
    return bool((x - leaf).abs().max() <= eps(x.dtype) ** 0.5 * leaf.abs().max())


class ChosenInputs:
    """Some tensors that are no parameters, and the leaves through which they enter each pass.

    Attributes:
        leaves: Each tensor itself, or a copy if it has a history or is in half precision.
    """

    def __init__(self, named: Mapping[str, Tensor]) -> None:
        self.named = dict(named)
        self.leaves = [
            x if x.is_leaf and x.itemsize >= 4 else wide(x.detach()).requires_grad_()
            for x in named.values()
        ]
        self._missing: dict[int, Tensor] = {}
        self._by_value: set[int] = set()

    def _linked(self, x: Tensor) -> Tensor | None:
        for (name, source), leaf in zip(self.named.items(), self.leaves, strict=True):
            if not x.requires_grad or (way := _way_to(x, source)) is None:
                continue
            self._missing.pop(id(source), None)
            if leaf is source or x is source:
                return x if leaf is source else leaf
            if not all(Node(node).record.linear for node in way):
                raise ValueError(
                    f"The batch holds a nonlinear function of the activation {name!r}. Put the "
                    "activation itself in the batch, and compute the rest in batch_loss."
                )
            return _Rerouted.apply((x, source), leaf)
        return None

    def attach(self, batch: Any, copy: Any) -> Any:
        """The copy of a batch, joined to the leaves wherever the batch holds the chosen tensors."""
        pairs = zip(self.named.values(), self.leaves, strict=True)
        self._missing = {id(x): leaf for x, leaf in pairs if leaf is not x}
        originals = iter(tensors_of(batch))

        def join(x: Tensor) -> Tensor:
            linked = self._linked(next(originals))
            return x if linked is None else linked.to(x.device, x.dtype, copy=True)

        return map_tensors(join, copy)

    def substitute(self) -> None:
        """Until the `Scope` ends, look in the pass for the activations that the batch lacks."""
        if self._missing:
            push_mode(_Substitute(self._missing, self._by_value))

    def check_pass(self) -> None:
        if not self._by_value.isdisjoint(self._missing):
            raise ValueError(
                "An activation in params belongs to one batch, and this one did not make it again. "
                "Pass only the batch that it came from."
            )
