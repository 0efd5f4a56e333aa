"""Catching a custom autograd function whose backward pass cannot be differentiated.

Autograd takes such a function's curvature for zero and says nothing, so it is tried against a
difference of gradients.
"""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torch_randnla.autograd.nodes import custom_function
from torch_randnla.core.random import Stream

_PASSED: weakref.WeakSet[type] = weakref.WeakSet()
# These communicate or call hooks, so they must not run more often than the model runs them.
_TRUSTED = ("torch.distributed", "torch.nn.", "torch_randnla.")


def _attached(x: Any) -> bool:
    return isinstance(x, Tensor) and x.requires_grad and x.is_floating_point()


def _mismatch(apply: Callable[..., Any], args: Sequence[Any], double: bool) -> float | None:
    """The share of entries in which the two derivatives of the backward pass differ.

    None if the backward pass is zero here, which proves nothing.
    """

    def copy(x: Any) -> Any:
        if not isinstance(x, Tensor):
            return x
        return x.detach().to(torch.float64 if double and x.is_floating_point() else x.dtype).clone()

    def backward(step: float) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        rng = Stream(0)
        leaves, directions = [], []

        def nudged(x: Tensor) -> Tensor:
            directions.append(rng.normal(x.shape, x) * (float(x.abs().mean()) or 1.0))
            leaves.append((x + step * directions[-1]).requires_grad_())
            return leaves[-1]

        with torch.random.fork_rng(devices=[]):
            out = apply(*(nudged(copy(x)).clone() if _attached(x) else copy(x) for x in args))
        outputs = [y for y in (out if isinstance(out, tuple) else (out,)) if _attached(y)]
        inputs, cotangents = list(leaves), [nudged(rng.normal(y.shape, y)) for y in outputs]
        grads = torch.autograd.grad(
            outputs, inputs, cotangents, create_graph=True, materialize_grads=True
        )
        return list(grads), leaves, directions

    grads, leaves, directions = backward(0.0)
    if not any(g.any() for g in grads):
        return None
    # Reverse mode twice gives the forward derivative of the backward pass.
    dummies = [torch.zeros_like(g, requires_grad=True) for g in grads]
    scalar: Any = sum((g * dummy).sum() for g, dummy in zip(grads, dummies, strict=True))
    gradient = torch.autograd.grad(scalar, leaves, create_graph=True, materialize_grads=True)
    scalar = sum((p * direction).sum() for p, direction in zip(gradient, directions, strict=True))
    claimed = torch.autograd.grad(scalar, dummies, materialize_grads=True)
    step = torch.finfo(grads[0].dtype).eps ** (1 / 3)
    worst = 0.0
    for claim, up, down in zip(claimed, backward(step)[0], backward(-step)[0], strict=True):
        measured = (up - down) / (2 * step)
        allowed = 10 * step * (measured.abs() + measured.abs().mean() + up.abs().mean())
        worst = max(worst, float(((claim - measured).abs() > allowed).float().mean()))
    return worst


def _arguments(function: Any, rerun: Callable[[], object]) -> list[Sequence[Any]]:
    """The arguments with which the forward pass calls ``function``."""
    calls: list[Sequence[Any]] = []
    own, forward = vars(function).get("forward"), function.forward

    @functools.wraps(forward)
    def recording(*args: Any, **kwargs: Any) -> Any:
        given = args[1:] if args and isinstance(args[0], FunctionCtx) else args
        if any(map(_attached, given)):
            calls.append(
                [x.detach().clone().requires_grad_() if _attached(x) else x for x in given]
            )
        return forward(*args, **kwargs)

    function.forward = staticmethod(recording)
    try:
        rerun()
    finally:
        if own is None:
            del function.forward
        else:
            function.forward = own
    return calls


def _check(function: Any, args: Sequence[Any]) -> bool:
    """Raise if the function fails at these arguments, and return whether it passed."""
    mismatch: float | None = 1.0
    for double in (True, False):
        # Its kernel may have no double precision, or its backward pass no derivative at all.
        with contextlib.suppress(RuntimeError, TypeError, AssertionError), torch.enable_grad():
            mismatch = _mismatch(function.apply, args, double)
            break
    # A few entries may straddle a kink.
    if mismatch is not None and mismatch > 0.1:
        raise RuntimeError(
            f"The autograd function {function.__name__} has no true second derivative: its "
            "backward pass cannot be differentiated. Write that pass in torch operations on the "
            "saved inputs or outputs, without once_differentiable, or choose params= that come "
            "after it."
        )
    return mismatch is not None


def check_custom_functions(nodes: Iterable[Any], rerun: Callable[[], object]) -> None:
    """Raise unless each custom function among these autograd nodes differentiates twice.

    ``rerun`` repeats the forward pass. It is called only for a function not yet known to pass.
    """
    for function in set(filter(None, map(custom_function, nodes))):
        if function in _PASSED or function.__module__.startswith(_TRUSTED):
            continue
        if any([_check(function, args) for args in _arguments(function, rerun)[:4]]):  # noqa: C419
            _PASSED.add(function)
