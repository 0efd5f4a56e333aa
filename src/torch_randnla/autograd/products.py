"""Products with a Jacobian, a Hessian or a Gauss-Newton matrix, on a graph that is built once.

A vector is a tensor for each parameter, and None stands for zeros.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_randnla.autograd.double_backward import cheap_second_derivatives
from torch_randnla.autograd.graph import Graph, backward, filled
from torch_randnla.autograd.loss_hessian import LossHessian
from torch_randnla.autograd.loss_tail import TailHessian
from torch_randnla.autograd.nodes import upstream_first

Vector = Sequence[Tensor]

_DEAD_ENDS = ("torch::autograd::Error", "torch::autograd::NotImplemented")


def vjp(outputs: Sequence[Tensor | None], u: Vector, inputs: Vector) -> list[Tensor | None]:
    """The derivative of outputs·u. An output with no graph is constant."""
    live = [(y, x) for y, x in zip(outputs, u, strict=True) if y is not None and y.requires_grad]
    return backward([y for y, _ in live], [x.to(y) for y, x in live], inputs)


def has_dead_end(gradients: Sequence[Tensor | None]) -> bool:
    """Whether their graph has an op with no derivative, which autograd may silently skip."""
    roots = (g.grad_fn for g in gradients if g is not None and g.grad_fn is not None)
    return any(node.name() in _DEAD_ENDS for node, _ in upstream_first(roots))


class JacobianProduct:
    """v ↦ Jv for the tensors at ``edges``. J'u is linear in u, so its derivative in u gives Jv."""

    def __init__(self, edges: Sequence[GradientEdge], params: Vector) -> None:
        with torch.enable_grad():
            self._u = [filled(edge, 0.0).requires_grad_() for edge in edges]
            self._transposed = backward(edges, self._u, params)

    @functools.cached_property
    def exists(self) -> bool:
        return not has_dead_end(self._transposed)

    def __call__(self, v: Vector) -> list[Tensor | None]:
        return vjp(self._transposed, v, self._u)


class HessianProduct:
    """v ↦ Hv, by differentiating the gradient (Pearlmutter, 1994)."""

    def __init__(self, graph: Graph) -> None:
        self.params = graph.params
        with torch.enable_grad(), cheap_second_derivatives(graph):
            self.gradients = backward(*graph.seeds(), self.params)

    def __call__(self, v: Vector) -> list[Tensor | None]:
        return vjp(self.gradients, v, self.params)


def multiply_together(
    hessians: Sequence[LossHessian], tangents: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """Λt at the input of each of a loss's Hessians, with the terms that couple those inputs."""
    pairs = list(zip(hessians, tangents, strict=True))
    if hessians and isinstance(first := hessians[0], TailHessian):
        products = first.tail.multiply({h.port: t for h, t in pairs if t is not None})
        return [products[hessian.port] for hessian in hessians]
    return [None if t is None else hessian.multiply(t) for hessian, t in pairs]


class GaussNewtonProduct:
    """v ↦ J'ΛJv (Schraudolph, 2002)."""

    def __init__(self, graph: Graph, loss_hessians: Sequence[LossHessian]) -> None:
        self.params, self.loss_hessians, self._owner = graph.params, loss_hessians, graph.owner
        self.jvp = JacobianProduct([hessian.edge for hessian in loss_hessians], self.params)

    def __call__(self, v: Vector) -> list[Tensor | None]:
        products = multiply_together(self.loss_hessians, self.jvp(v))
        live = [(h, u) for h, u in zip(self.loss_hessians, products, strict=True) if u is not None]
        cotangents = [u.to(hessian.port.dtype) for hessian, u in live]
        return backward([hessian.edge for hessian, _ in live], cotangents, self.params)
