"""Second derivatives of an operation that has only a first, by linearity or by differences.

With J the operation's Jacobian, its backward step is (x, g) ↦ J'g. For a direction v, that step has
the derivative Jv in g, and by symmetry the change of J'g along v in x. Both are central differences
of what the operation can compute, taken in float64 if it allows that.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.generators import PrivateGenerators, current_states, drawing_from
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.precision import eps, has_float64, wide
from torch_randnla.core.random import Stream

Vector = Sequence[Tensor | None]

#: What a kernel may raise for a dtype or a value that it does not take.
REFUSALS = (RuntimeError, TypeError, ValueError, AssertionError, KeyError, AttributeError)
#: Multiples of the usual step. Shorter ones suit a sharp bend, and longer ones a kernel that
#: computes in a lower precision than it is given.
_STEPS = (1.0, 1 / 16, 1 / 256, 32.0, 1024.0)
#: The longest step, as a share of the size of the inputs. A linear operation always takes it.
_LONGEST = 0.25
#: One-sided differences that are this far apart give a central one good to about the square.
_SMOOTH = 0.02
#: Other arguments up to this size are copied for each run, since they may be running statistics.
_SMALL = 1 << 18


def is_attached(x: Any) -> bool:
    return isinstance(x, Tensor) and x.requires_grad and x.is_floating_point()


def total(tensors: Vector) -> float:
    """The sum of the absolute values of all entries."""
    return sum(float(wide(x.detach()).abs().sum()) for x in tensors if x is not None)


def subtract(a: Vector, b: Vector) -> list[Tensor | None]:
    return [None if x is None or y is None else x - y for x, y in zip(a, b, strict=True)]


def _central(ahead: Tensor, behind: Tensor) -> Tensor:
    """The mean of two one-sided differences, or the smaller where a kink lies under the other."""
    sizes = ahead.abs(), behind.abs()
    kinked = (ahead - behind).abs() > torch.maximum(*sizes) / 2
    smaller = torch.where(sizes[0] < sizes[1], ahead, behind)
    return torch.where(kinked, smaller, (ahead + behind) / 2)


class Point:
    """The operation at some inputs. ``places`` are those of its differentiable results."""

    def __init__(self, inputs: Sequence[Tensor], results: Sequence[Any]) -> None:
        self.inputs = inputs
        self.places = [k for k, y in enumerate(results) if is_attached(y)]
        self.outputs: list[Tensor] = [results[k] for k in self.places]

    def vjp(self, cotangents: Vector, create_graph: bool = False) -> Vector:
        pairs = [(y, g) for y, g in zip(self.outputs, cotangents, strict=True) if g is not None]
        if not pairs:
            return [None] * len(self.inputs)
        # A kernel may overwrite the gradient that it is given.
        given = [g.to(y.dtype, copy=True) for y, g in pairs]
        roots = [y for y, _ in pairs]
        return torch.autograd.grad(roots, self.inputs, given, True, create_graph, allow_unused=True)


class OpaqueCall:
    """One call of an operation, which can be repeated at other inputs with the same random draws.

    Attributes:
        slots: The places of the arguments that require grad.
        inputs: Copies of those, still attached to the graph.
        derivatives: Where to note how second derivatives are supplied, once one is asked for.
    """

    def __init__(self, name: str, function: Callable[..., Any], args: Sequence[Any]) -> None:
        self.name, self.function = name, function
        self.derivatives: dict[str, str] = {}
        self.slots = [k for k, x in enumerate(args) if is_attached(x)]
        with torch.enable_grad():
            self.args = [x.clone() if is_attached(x) else x for x in args]
        self.inputs: list[Tensor] = [self.args[k] for k in self.slots]
        self.draws = current_states(x.device for x in self.inputs)

    def through(self, function: Callable[..., Any]) -> "OpaqueCall":
        """The same call, of another function."""
        other = OpaqueCall(self.name, function, self.args)
        other.draws = self.draws
        return other

    @torch.enable_grad()
    def at(self, inputs: Sequence[Tensor], double: bool = False) -> Point:
        def own(x: Any) -> Any:
            if not isinstance(x, Tensor):
                return x
            dtype = torch.float64 if double and x.is_floating_point() else x.dtype
            return x.to(dtype, copy=x.numel() <= _SMALL)

        args = [None if k in self.slots else own(x) for k, x in enumerate(self.args)]
        leaves = [(x.detach().double() if double else x.detach()).requires_grad_() for x in inputs]
        for k, leaf in zip(self.slots, leaves, strict=True):
            args[k] = leaf.clone()
        with drawing_from(PrivateGenerators(self.draws)):
            results = self.function(*args)
        return Point(leaves, results if isinstance(results, tuple | list) else (results,))

    @functools.cached_property
    def native(self) -> Point:
        return self.at(self.inputs)

    @functools.cached_property
    def centre(self) -> Point:
        """The call in float64, if it runs there and gives the same, and otherwise `native`."""
        dtypes = {x.dtype for x in self.inputs}
        if dtypes != {torch.float64} and all(has_float64(x.device) for x in self.inputs):
            with suppress_unless_out_of_memory(*REFUSALS):
                point, expected = self.at(self.inputs, True), self.native.outputs
                point.vjp(point.outputs)
                allowed = max(map(eps, dtypes)) ** 0.5 * total(expected)
                if total(subtract(point.outputs, expected)) <= allowed:
                    return point
        return self.native

    @functools.cached_property
    def rounding(self) -> float:
        return max(eps(x.dtype) for x in (*self.centre.inputs, *self.centre.outputs))

    @functools.cached_property
    def _sizes(self) -> list[float]:
        return [float(x.detach().nan_to_num(0, 0, 0).abs().mean()) or 1.0 for x in self.inputs]

    @functools.cached_property
    def directions(self) -> list[Tensor | None]:
        """A random direction. An input for which the backward step gives None is a constant."""
        rng, grads = Stream(0), self.centre.vjp(self.cotangents)
        parts = zip(self.centre.inputs, grads, self._sizes, strict=True)
        return [None if g is None else rng.normal(x.shape, x) * size for x, g, size in parts]

    @functools.cached_property
    def cotangents(self) -> list[Tensor]:
        rng = Stream(1)
        return [rng.normal(y.shape, y) for y in self.centre.outputs]

    def _moved(self, v: Vector, step: float) -> Point:
        pairs = zip(self.centre.inputs, v, strict=True)
        inputs = [x if d is None else x.detach().add(d.to(x.dtype), alpha=step) for x, d in pairs]
        return self.at(inputs, self.centre is not self.native)

    @torch.no_grad()
    def _one_sided(self, v: Vector, relative: float, g: Vector | None) -> tuple[Vector, Vector]:
        """The differences ahead and behind, of the outputs and then of J'g."""
        pairs = zip(v, self._sizes, strict=True)
        reach = [float(d.abs().max()) / size for d, size in pairs if d is not None and d.numel()]
        step = relative / (max(reach, default=0.0) or 1.0)

        def values(point: Point) -> Vector:
            return [y.detach() for y in point.outputs] + list(() if g is None else point.vjp(g))

        def quotients(a: Vector, b: Vector) -> Vector:
            return [None if x is None else wide(x) / step for x in subtract(a, b)]

        up, middle, down = map(values, (self._moved(v, step), self.centre, self._moved(v, -step)))
        return quotients(up, middle), quotients(middle, down)

    def differences(self, v: Vector, relative: float, g: Vector | None = None) -> Vector:
        """Jv for each output, and given ``g``, the change of J'g for each input."""
        pairs = zip(*self._one_sided(v, relative, g), strict=True)
        return [None if a is None or b is None else _central(a, b) for a, b in pairs]

    def secants(self, v: Vector, relative: float) -> Vector:
        """Plain central differences of the outputs, in which jumps count."""
        pairs = zip(*self._one_sided(v, relative, None), strict=True)
        return [None if a is None or b is None else (a + b) / 2 for a, b in pairs]

    @functools.cached_property
    def step(self) -> tuple[float, float]:
        """The relative step for differences, and how far apart the one-sided ones are at it."""
        usual = self.rounding ** (1 / 3)
        best = math.inf, min(usual, _LONGEST)
        for relative in dict.fromkeys(min(usual * factor, _LONGEST) for factor in _STEPS):
            with suppress_unless_out_of_memory(*REFUSALS):
                ahead, behind = self._one_sided(self.directions, relative, None)
                if 0 < (size := total([*ahead, *behind])) < math.inf:
                    best = min(best, (total(subtract(ahead, behind)) / size, relative))
            if best[0] <= min(30 * usual, _SMOOTH):
                break
        return best[1], best[0] if best[0] < math.inf else 0.0

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether J'g stays as it is, near the inputs and far from them."""
        expected = self.centre.vjp(self.cotangents)
        allowed = min(100 * self.rounding, _SMOOTH) * total(expected)
        with suppress_unless_out_of_memory(*REFUSALS):
            found = (self._moved(self.directions, step).vjp(self.cotangents) for step in (0.01, 4))
            return all(total(subtract(grads, expected)) <= allowed for grads in found)
        return False

    def second(self, v: Vector, g: Vector | None) -> tuple[Vector, Vector]:
        """The derivatives of v·J'g in the inputs, and in g."""
        count, constant = len(self.centre.outputs), [None] * len(self.inputs)
        if self.is_linear:
            self.derivatives.setdefault(self.name, "zero second derivative, since it is linear")
            return constant, self.differences(v, _LONGEST)
        if self.name not in self.derivatives:
            self._announce()
        found = self.differences(v, self.step[0], g)
        return found[count:] or constant, found[:count]

    def _announce(self) -> None:
        dtype = str(self.centre.inputs[0].dtype).removeprefix("torch.")
        self.derivatives[self.name] = f"second derivative by differences of its gradient in {dtype}"
        if self.rounding > eps(torch.float32):
            warnings.warn(
                f"{self.name} has no second derivative, and runs only in {dtype}, where "
                "differences of its gradient are good to a few percent at best. Use an "
                "implementation in plain torch operations for an exact result.",
                stacklevel=2,
            )


def _like(values: Vector, tensors: Vector) -> list[Tensor | None]:
    pairs = zip(values, tensors, strict=True)
    return [None if x is None or like is None else x.to(like.dtype) for x, like in pairs]


class _Jvp(torch.autograd.Function):
    """v ↦ Jv for a linear operation, so that its derivatives go on to any order."""

    @staticmethod
    def forward(ctx: Any, call: OpaqueCall, *v: Tensor | None) -> Any:
        ctx.call = call
        return tuple(_like(call.second(v, None)[1], call.native.outputs))

    @staticmethod
    def backward(ctx: Any, *g: Tensor) -> Any:
        pairs = zip(backward_step(ctx.call, g), ctx.needs_input_grad[1:], strict=True)
        return None, *(grad if needed else None for grad, needed in pairs)


class _Vjp(torch.autograd.Function):
    """(x, g) ↦ J'g, with the supplied derivatives."""

    @staticmethod
    def forward(ctx: Any, call: OpaqueCall, *x_and_g: Tensor | None) -> Any:
        ctx.call, g = call, x_and_g[len(call.inputs) :]
        ctx.save_for_backward(*g)
        ctx.set_materialize_grads(False)
        return tuple(call.native.vjp(g))

    @staticmethod
    def backward(ctx: Any, *v: Tensor | None) -> Any:
        call, g = ctx.call, ctx.saved_tensors
        if all(direction is None for direction in v):
            return (None,) * len(ctx.needs_input_grad)
        if call.is_linear:
            return None, *[None] * len(call.inputs), *_like(_Jvp.apply(call, *v), g)
        in_x, in_g = call.second(v, g)
        return None, *_like(in_x, call.inputs), *_like(in_g, g)


def backward_step(call: OpaqueCall, g: Vector) -> Vector:
    """J'g for each of the call's inputs, with a graph that can be differentiated."""
    return _Vjp.apply(call, *call.inputs, *g)


class _Supplied(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: OpaqueCall, values: Sequence[Tensor], *inputs: Tensor) -> Any:
        ctx.call = call
        return tuple(y.detach().clone() for y in values)

    @staticmethod
    def backward(ctx: Any, *g: Tensor) -> Any:
        return None, None, *backward_step(ctx.call, g)


def supplied(call: OpaqueCall, results: Sequence[Any]) -> list[Any]:
    """The call's results, on a graph whose backward step is `backward_step`."""
    attached = iter(_Supplied.apply(call, list(filter(is_attached, results)), *call.inputs))
    return [next(attached) if is_attached(y) else y for y in results]
