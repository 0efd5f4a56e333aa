"""Finding out whether an operation's backward pass is its derivative, and can be differentiated.

Autograd trusts both, and is silently wrong if either fails. The rule for the first is that the
forward pass decides: its derivative is used, whatever the backward pass returns. A step function
has none to offer, and keeps the straight-through derivative of its backward pass.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.autograd.opaque import REFUSALS, OpaqueCall, Vector, subtract, total
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.precision import eps, wide

#: "sound" needs nothing. The last two stand in for a backward pass that is not the derivative.
Verdict = Literal["sound", "first_order", "traced", "rescaled"]

#: The share of the entries that may straddle a kink.
_KINKS = 0.1
#: The least and the most by which a derivative may differ from its differences.
_TOLERANCES = 1e-3, 0.2
#: The same, entry by entry, where the few entries at a kink weigh more.
_SPREAD = 0.05
#: Gradients this large bring out a backward pass that clips them.
_LARGE = 1e3
#: A relative step that spans several levels of a quantizer, and little of a smooth bend.
_COARSE = 0.2

_FORWARD = "the derivative of its forward pass, which its backward pass is not"
_STEP = "its backward pass, straight through, since its forward pass is a step function"
_UNKNOWN = "its backward pass, although that does not match differences of its forward pass"


def _dot(a: Vector, b: Vector) -> float:
    pairs = [(x, y) for x, y in zip(a, b, strict=True) if x is not None and y is not None]
    return sum(float((wide(x.detach()) * wide(y.detach())).sum()) for x, y in pairs)


def _along(call: OpaqueCall, k: int) -> Vector:
    return [d if j == k else None for j, d in enumerate(call.directions)]


def _gains(call: OpaqueCall, k: int) -> list[float]:
    """The backward pass for input ``k`` over the true derivative, for small and large gradients."""
    v = _along(call, k)
    if v[k] is None:
        return [1.0]
    tangents: Any = call.differences(v, call.step[0])
    if not (size := total(tangents)):
        return [torch.inf if total(call.centre.vjp(call.cotangents)[k : k + 1]) else 1.0]
    count, gains = sum(t.numel() for t in tangents), []
    for scale in (1.0, _LARGE) if call.rounding <= eps(torch.float32) else (1.0,):
        pairs = zip(tangents, call.cotangents, strict=True)
        g = [t * (1 + noise.tanh() / 2) * (scale * count / size) for t, noise in pairs]
        gains.append(_dot(call.centre.vjp(g), v) / _dot(g, tangents))
    return gains


def _wrong_inputs(call: OpaqueCall) -> list[int]:
    """The inputs for which the backward pass is not the derivative of the forward pass."""
    tolerance = min(max(5 * call.step[1], 10 * call.rounding, _TOLERANCES[0]), _TOLERANCES[1])
    places = range(len(call.inputs))
    return [k for k in places if any(abs(gain - 1) > tolerance for gain in _gains(call, k))]


def _jumps(call: OpaqueCall, k: int) -> bool:
    """Whether the outputs move with input ``k`` by jumps rather than by their slope."""
    v = _along(call, k)
    fine = call.differences(v, call.step[0])
    coarse = call.secants(v, _COARSE)
    return not total(fine) or total(subtract(coarse, fine)) > max(total(coarse), total(fine)) / 2


@torch.enable_grad()
def second_derivatives(call: OpaqueCall) -> Vector:
    """Autograd's derivatives of v·J'g in the inputs and in g, for the call's random v and g."""
    g = [x.clone().requires_grad_() for x in call.cotangents]
    pairs = zip(call.centre.vjp(g, create_graph=True), call.directions, strict=True)
    live = [(x, v) for x, v in pairs if x is not None and v is not None and x.requires_grad]
    leaves = [*call.centre.inputs, *g]
    if not live:
        return list(map(torch.zeros_like, leaves))
    roots, directions = zip(*live, strict=True)
    return torch.autograd.grad(roots, leaves, directions, True, materialize_grads=True)


def differentiates_twice(call: OpaqueCall) -> bool:
    """Whether autograd's derivative of the backward pass agrees with differences of that pass."""
    count, (step, _) = len(call.inputs), call.step
    with suppress_unless_out_of_memory(*REFUSALS):
        claimed, grads = second_derivatives(call), call.centre.vjp(call.cotangents)
        # The backward pass is linear in g, so its derivative there is known exactly.
        u = [g.cos() * g.sign() for g in call.cotangents]
        others: Any = call.centre.vjp(u)
        products = [x * v for x, v in zip(others, call.directions, strict=True) if v is not None]
        scale = _dot(products, products) ** 0.5
        gap = abs(_dot(claimed[count:], u) - _dot(others, call.directions))
        if not gap <= max(_TOLERANCES[0], 10 * call.rounding) * scale:
            return False
        measured = call.differences(call.directions, step, call.cotangents)[-count:]
        slack = min(10 * max(step, call.rounding / step), _TOLERANCES[1])
        for claim, found, grad in zip(claimed, measured, grads, strict=False):
            if claim is not None and found is not None and grad is not None:
                allowed = slack * (found.abs() + found.abs().mean() + step * grad.abs().mean())
                if float((~((claim - found).abs() <= allowed)).float().mean()) > _KINKS:
                    return False
        return True
    return False


def _with_gains(function: Callable[..., Any], gains: dict[int, float], *args: Any) -> Any:
    def undone(x: Tensor, gain: float) -> Tensor:
        return x.detach() + (x - x.detach()) / gain

    return function(*(undone(x, gains[k]) if k in gains else x for k, x in enumerate(args)))


def remedied(call: OpaqueCall, verdict: Verdict, forward: Callable[..., Any] | None) -> OpaqueCall:
    """The call whose first derivative is the true one. ``forward`` is open to autograd."""
    if verdict == "traced" and forward is not None:
        return call.through(forward)
    if verdict == "rescaled":
        gains = {call.slots[k]: _gains(call, k)[0] or torch.nan for k in _wrong_inputs(call)}
        return call.through(functools.partial(_with_gains, call.function, gains))
    return call


def _is_adjoint(call: OpaqueCall) -> bool:
    """Whether g·Jv = v·J'g for g that owe nothing to Jv, so that no mean gain can hide an error."""
    tangents = call.differences(call.directions, call.step[0])
    allowed = max(5 * call.step[1], _SPREAD) * _dot(tangents, tangents) ** 0.5
    for frequency in (3, 7, 17):
        g = [(frequency * noise).sin() for noise in call.cotangents]
        if not abs(_dot(g, tangents) - _dot(call.centre.vjp(g), call.directions)) <= allowed:
            return False
    return True


def _is_true(call: OpaqueCall, original: OpaqueCall) -> bool:
    pairs = zip(call.directions, original.directions, strict=True)
    whole = all(new is not None for new, old in pairs if old is not None)
    whole = whole and call.native.places == original.native.places
    finite = total(call.centre.vjp(call.cotangents)) < torch.inf
    return whole and finite and not _wrong_inputs(call) and _is_adjoint(call)


def examine(
    call: OpaqueCall, derivatives: dict[str, str], forward: Callable[..., Any] | None = None
) -> Verdict:
    """What an operation needs, judging by this call. Notes in ``derivatives`` what is unusual."""
    if not (wrong := _wrong_inputs(call)):
        return "sound" if differentiates_twice(call) else "first_order"
    steps = any(_jumps(call, k) for k in wrong)
    remedies: tuple[Verdict, ...] = () if steps else ("traced", "rescaled")
    for verdict in remedies:
        with suppress_unless_out_of_memory(*REFUSALS):
            if _is_true(remedied(call, verdict, forward), call):
                derivatives[call.name] = _FORWARD
                return verdict
    if not differentiates_twice(call):
        raise RuntimeError(
            f"{call.name} has no true second derivative: its backward pass is not the derivative "
            "of its forward pass, and cannot be differentiated either. Write that pass in torch "
            "operations, without once_differentiable, or choose params= that come after it."
        )
    derivatives[call.name] = _STEP if steps else _UNKNOWN
    if not steps:
        warnings.warn(
            f"The backward pass of {call.name} does not match differences of its forward pass, "
            "and no true derivative could be found. The curvature of the layers before it is that "
            "of a model with this backward pass. Write its forward pass in torch operations.",
            stacklevel=2,
        )
    return "sound"


def check_third_order(call: OpaqueCall) -> None:
    if not call.is_linear:
        raise RuntimeError(
            f"{call.name} has no true second derivative, and a differentiable trace or a loss "
            "that holds a gradient needs its third. Write it in plain torch operations, or choose "
            "params= that come after it."
        )
