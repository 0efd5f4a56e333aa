"""Products with the Jacobian and the Hessian of a closure's graph, on flat vectors."""

import functools
from collections.abc import Sequence

from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torch_randnla.autograd.graph import Graph, Op, holding
from torch_randnla.autograd.products import HessianProduct, JacobianProduct, has_dead_end, vjp
from torch_randnla.optim.step.layout import FlatParameters


def _no_second_derivative() -> RuntimeError:
    return RuntimeError(
        "The closure uses an operation that has no second derivative, such as an "
        "autograd.Function marked once_differentiable. Write it in ordinary torch operations."
    )


class Linearization:
    """The Jacobian J of some tensors in the parameters."""

    def __init__(self, outputs: Sequence[Tensor], layout: FlatParameters) -> None:
        self.outputs, self.layout = list(outputs), layout

    def vjp(self, cotangents: Sequence[Tensor]) -> Tensor:
        """J'u, as a flat vector."""
        return self.layout.flatten(vjp(self.outputs, cotangents, self.layout.params))

    @functools.cached_property
    def _product(self) -> JacobianProduct:
        edges = [get_gradient_edge(y) for y in self.outputs if y.requires_grad]
        return JacobianProduct(edges, self.layout.params)

    @property
    def has_jvp(self) -> bool:
        return self._product.exists

    def jvp(self, v: Tensor) -> list[Tensor]:
        """Jv, as one tensor per output."""
        if not self.has_jvp:
            raise _no_second_derivative()
        found = iter(self._product(self.layout.split(v)))
        parts = ((y, next(found) if y.requires_grad else None) for y in self.outputs)
        return [v.new_zeros(y.shape) if t is None else t.detach().to(v.dtype) for y, t in parts]


class SecondDerivative:
    """The Hessian of a loss, without what passes through the ``held`` ops."""

    def __init__(self, graph: Graph, layout: FlatParameters, held: Sequence[Op] = ()) -> None:
        with holding(held):
            self.layout, self._product = layout, HessianProduct(graph)
        self.gradients = self._product.gradients
        if has_dead_end(self.gradients):
            raise _no_second_derivative()
        self.is_zero = not any(g is not None and g.requires_grad for g in self.gradients)

    def __call__(self, v: Tensor) -> Tensor:
        return self.layout.flatten(self._product(self.layout.split(v)))
