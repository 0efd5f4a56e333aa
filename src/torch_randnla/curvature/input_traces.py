"""Traces in the inputs: the divergence and the Laplacian of a function, for each row of a batch.

The function acts on each row alone, so its Jacobian is block diagonal, and one backward pass
multiplies every row's block by a probe of its own.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.autograd.custom_functions import CustomCalls
from torch_randnla.autograd.decompositions import twice_differentiable
from torch_randnla.autograd.graph import backward
from torch_randnla.autograd.nodes import custom_function
from torch_randnla.autograd.rewriting import ForwardPass
from torch_randnla.autograd.segments import nodes_after
from torch_randnla.core.checks import check_choice, check_int, is_finite
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import full_precision, wide
from torch_randnla.core.random import DISTRIBUTIONS, Seed, Stream
from torch_randnla.core.undo import undoing
from torch_randnla.estimators.trace.batches import OperatorBatch
from torch_randnla.estimators.trace.estimate import BATCHED_METHODS, estimate_trace

Method = Literal["hutchinson", "hutch++", "xtrace"]
Distribution = Literal["signs", "sphere", "gaussian"]

# Each probe is a backward pass, whose graph is kept for training. Small problems are then exact.
_PROBES = 32
_FEWEST_PROBES = {"hutchinson": 1, "hutch++": 3, "xtrace": 4}


@dataclass(frozen=True, eq=False, repr=False)
class InputTrace(Estimate):
    """A divergence or a Laplacian, with an entry for each row, and what was found on the way.

    Attributes:
        output: f(x), so that a flow or a residual need not evaluate it again.
        gradient: For `laplacian`, the gradient of f at each row, with the axis of the outputs
            first in a row if there are several. None for `divergence`.
    """

    output: Tensor = field(kw_only=True)
    gradient: Tensor | None = field(default=None, kw_only=True)


class _Call:
    """The point at which ``caller`` differentiates, and its settings, checked."""

    def __init__(
        self,
        caller: str,
        x: Any,
        probes: int | None,
        method: str,
        distribution: str | None,
        seed: Seed,
        check: bool,
    ) -> None:
        if not isinstance(x, Tensor) or not x.is_floating_point() or x.layout != torch.strided:
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"x must be a dense tensor of real floats, but got {found}.")
        if x.ndim == 0 or x.numel() == 0:
            raise ValueError(
                f"x must have a row for each point, but has shape {tuple(x.shape)}. For a single "
                "point pass x[None]."
            )
        check_choice("method", method, BATCHED_METHODS)
        check_choice("distribution", distribution, (None, *DISTRIBUTIONS))
        self.size = x.numel() // len(x)
        fewest = min(_FEWEST_PROBES[method], self.size)
        self.probes = _PROBES if probes is None else check_int("probes", probes, fewest)
        self.caller, self.x, self.method, self.distribution = caller, x, method, distribution
        self.rng, self.check, self.differentiable = Stream(seed), check, torch.is_grad_enabled()

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Record a graph, also under ``no_grad`` and ``inference_mode``."""
        with torch.inference_mode(False), torch.enable_grad():
            yield

    def evaluate(self, f: Callable[[Tensor], Tensor], order: int) -> Tensor:
        """f(x), on a graph that has true derivatives of this order, and one more for training."""
        order += self.differentiable
        # A copy, so that only the dependence through the argument counts.
        tracked = self.differentiable and self.x.requires_grad
        self.point = (self.x if tracked else self.x.detach().clone().requires_grad_()).clone()
        verdicts: dict[Any, Any] = {}
        while True:
            calls = CustomCalls(ForwardPass(third_order=order > 2, verdicts=verdicts))
            with twice_differentiable(calls.forward):
                calls.record()
                output = f(self.point.clone())
            if not isinstance(output, Tensor) or not output.is_floating_point():
                found = output.dtype if isinstance(output, Tensor) else type(output).__name__
                raise TypeError(f"f must return a tensor of real floats, but returned {found}.")
            if order == 1 or calls.settle(filter(custom_function, nodes_after(self.point, output))):
                return output

    def vjp(self, output: Tensor, cotangent: Tensor) -> Tensor | None:
        if not output.requires_grad:
            return None
        return backward([output], [cotangent.to(output.dtype)], [self.point])[0]

    def first_vjp(self, output: Tensor, cotangent: Tensor) -> Tensor:
        if (product := self.vjp(output, cotangent)) is None:
            raise ValueError(
                f"{self.caller} found that the result of f does not depend on its argument. Check "
                "that f uses it, and does not detach it or run under no_grad."
            )
        return product

    def check_rows(self, output: Tensor) -> None:
        """Raise if the outputs of a random half of the rows depend on the other half."""
        if not self.check or len(self.x) == 1:
            return
        rng, rows = Stream(0), len(self.x)
        order = rng.permutation(rows, output.device)
        cotangent = rng.normal(output.shape, wide(output.new_empty(0)))
        cotangent.index_fill_(0, order[: rows // 2], 0)
        with torch.no_grad():
            product = self.vjp(output, cotangent)
        others = None if product is None else product[order[: rows // 2].to(product.device)]
        if others is not None and bool((others.abs() > 0).any()):
            raise ValueError(
                f"{self.caller} needs a function that acts on each row of x alone, but the rows of "
                "f(x) depend on each other, as under batch normalization in training mode. Call "
                "model.eval(), or put points that interact in one row, as with x[None]."
            )

    def trace(self, output: Tensor, vjp: Callable[[Tensor, Tensor], Tensor | None]) -> Estimate:
        """The trace of each row's block of the Jacobian of ``output``."""

        def multiply(V: Tensor) -> Tensor:
            products = (vjp(output, v.reshape(output.shape)) for v in V.unbind(-1))
            zeros = V.new_zeros(V.shape[:-1])
            columns = [zeros if y is None else wide(y).reshape(zeros.shape) for y in products]
            return torch.stack(columns, dim=1).mT

        like = wide(self.x.new_empty(0))
        blocks = OperatorBatch(multiply, (len(self.x),), self.size, like, self.caller)
        # A NaN reaches the result, which is checked once. The other methods factor the products.
        blocks.checking = self.method != "hutchinson"
        with torch.set_grad_enabled(self.differentiable):
            summary, _ = estimate_trace(
                blocks, self.method, self.probes, None, self.distribution, self.rng, False
            )
            if self.check and not is_finite(summary.value):
                raise ValueError(
                    f"{self.caller} got NaN or Inf from the derivatives of f. Check x, and that f "
                    "is smooth there."
                )
            return summary.narrowed(blocks)

    def kept(self, x: Tensor) -> Tensor:
        return x if self.differentiable else x.detach()


@undoing
@full_precision
def divergence(
    f: Callable[[Tensor], Tensor],
    x: Tensor,
    probes: int | None = None,
    *,
    method: Method = "hutchinson",
    distribution: Distribution | None = None,
    seed: Seed = None,
    check: bool = True,
) -> InputTrace:
    """The divergence Σᵢ ∂fᵢ/∂xᵢ of a vector field at each row of a batch.

    It is the trace of each row's Jacobian, estimated as in FFJORD (Grathwohl, Chen, Bettencourt,
    Sutskever and Duvenaud, 2019). ``f`` runs once, and each probe is one backward pass for all
    rows.

    Args:
        f: A function or a module that maps ``x`` to a tensor of the same shape, each row alone.
        x: The points, of shape (rows, ...).
        probes: The number of backward passes. The result is exact with one for each entry of a row.
            One is enough for training, and has an infinite ``stderr``. Default: 32.
        method: ``"hutchinson"``, the default, suits a Jacobian whose diagonal dominates.
            ``"xtrace"`` and ``"hutch++"`` are far better for one of low rank; see `trace`.
        distribution: ``"signs"``, ``"sphere"`` or ``"gaussian"``. Default: signs for
            ``"hutchinson"``, and otherwise the sphere.
        seed: The seed of the probes. Pass the same integer at each step of an ODE solver, so that
            it integrates a smooth function. Default: drawn from torch's global generator.
        check: Whether to refuse rows that depend on each other and a result that is not finite.
            That takes one more backward pass, and waits for the device. Default: True.

    Returns:
        An unbiased `InputTrace`, whose ``value`` and ``stderr`` have an entry for each row and
        whose ``output`` is f(x). Unless grad is disabled, ``value`` and ``output`` are
        differentiable in ``x`` and in the parameters of ``f``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> x = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
        >>> rla.divergence(torch.square, x).value.tolist()
        [6.0, 14.0]
    """
    call = _Call("divergence", x, probes, method, distribution, seed, check)
    with call.recording():
        output = call.evaluate(f, order=1)
        if output.shape != x.shape:
            raise ValueError(
                f"f must return a tensor of the shape of x, {tuple(x.shape)}, but returned "
                f"{tuple(output.shape)}. For a function with a number for each row, see laplacian."
            )
        call.check_rows(output)
        estimate = call.trace(output, call.first_vjp)
    return InputTrace(**vars(estimate), output=call.kept(output))


def _components(output: Tensor, rows: int) -> tuple[Tensor, ...]:
    """The scalar functions in the result of f."""
    if output.shape in ((), (rows,), (rows, 1)):
        return (output,)
    if output.ndim == 2 and len(output) == rows and output.shape[1]:
        return output.unbind(1)
    raise ValueError(
        f"f must return a tensor of shape ({rows},) or ({rows}, outputs), or their sum, but "
        f"returned {tuple(output.shape)}."
    )


@undoing
@full_precision
def laplacian(
    f: Callable[[Tensor], Tensor],
    x: Tensor,
    probes: int | None = None,
    *,
    method: Method = "hutchinson",
    distribution: Distribution | None = None,
    seed: Seed = None,
    check: bool = True,
) -> InputTrace:
    """The Laplacian Σᵢ ∂²f/∂xᵢ² of a function at each row of a batch.

    It is the `divergence` of the gradient, as in sliced score matching (Song, Garg, Shi and Ermon,
    2019) and in physics-informed networks of many dimensions. To leave out a coordinate such as
    time, let ``f`` close over it.

    Args:
        f: A function or a module that maps each row of ``x`` alone to a number. Its result has
            shape (rows,) or (rows, 1), or is the sum over the rows. A result of shape (rows,
            outputs) gives a Laplacian for each output.
        x: The points, of shape (rows, ...).
        probes: The number of Hessian-vector products for each output. The result is exact with one
            for each entry of a row. Default: 32.
        method: ``"hutchinson"``, the default, suits a Hessian whose diagonal dominates.
            ``"xtrace"`` and ``"hutch++"`` are far better for one of low rank; see `trace`.
        distribution: ``"signs"``, ``"sphere"`` or ``"gaussian"``. Default: signs for
            ``"hutchinson"``, and otherwise the sphere.
        seed: The seed of the probes. Default: drawn from torch's global generator.
        check: Whether to refuse rows that depend on each other and a result that is not finite.
            That takes one more backward pass, and waits for the device. Default: True.

    Returns:
        An unbiased `InputTrace`, whose ``value`` and ``stderr`` have shape (rows,), or
        (rows, outputs) for several. It also holds ``output`` and ``gradient``. Unless grad is
        disabled, these and ``value`` are differentiable in ``x`` and in the parameters of ``f``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> x = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
        >>> rla.laplacian(lambda x: x.pow(3).sum(dim=1), x).value.tolist()
        [18.0, 42.0]
    """
    call = _Call("laplacian", x, probes, method, distribution, seed, check)
    with call.recording():
        output = call.evaluate(f, order=2)
        gradients = [call.first_vjp(y, torch.ones_like(y)) for y in _components(output, len(x))]
        call.check_rows(output if output.ndim else gradients[0])
        each = [call.trace(gradient, call.vjp) for gradient in gradients]
        estimate, gradient = each[0], gradients[0]
        if len(each) > 1:
            gradient = torch.stack(gradients, dim=1)
            estimate = Estimate(
                torch.stack([part.value for part in each], dim=1),
                torch.stack([part.stderr for part in each], dim=1),
                sum(part.matvecs for part in each),
                dof=min(part.dof for part in each),
            )
    return InputTrace(**vars(estimate), output=call.kept(output), gradient=call.kept(gradient))
