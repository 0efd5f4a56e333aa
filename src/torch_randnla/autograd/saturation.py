"""Logarithms and quotients of saturated exponentials, whose textbook derivatives overflow.

The second derivative of log y holds 1/y², which leaves the range of floats long before y does. But
log y = log(y/c) + log c for the constant c = y, and the ratio's derivatives are of ordinary size.
Where y itself is out of range, its logarithm is rebuilt from the exponents that made it. Values of
ordinary size keep torch's own nodes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.nodes import Node, outputs_of, signed
from torch_randnla.autograd.op_table import RESHAPES
from torch_randnla.autograd.rewriting import Function, current_pass, is_recorded, replaces, wraps
from torch_randnla.core.precision import eps, has_float64

#: Room for a tangent's size between a value and the end of the range.
_MARGIN = 1e6
#: The number of ops through which an exponential is looked for.
_DEPTH = 6
#: Below this, the ε in the derivatives of torch's binary cross-entropy shows in the fifth digit.
_CERTAIN = 1e-7
#: Below this, a short series gives the second derivative of sinc better than its formula.
_NEAR_ZERO = 1e-2


class _Exponential(NamedTuple):
    argument: Tensor
    version: int
    logarithm: Callable[[Tensor], Tensor]


def _bound(x: Tensor) -> float:
    """The size up to which the cube of a number, and that of its reciprocal, are in range."""
    return torch.finfo(x.dtype).tiny ** (-1 / 3)


def _extreme(y: Tensor) -> Tensor:
    return ((y := y.detach()) > _bound(y)) | ((y >= 0) & (y < 1 / _bound(y)))


def _noted(y: Tensor, x: Tensor, logarithm: Callable[[Tensor], Tensor]) -> Tensor:
    if y.grad_fn is not None:
        current_pass().exponentials[y.grad_fn] = _Exponential(x, x._version, logarithm)
    return y


@wraps(torch.exp, Tensor.exp, torch.cosh, Tensor.cosh, measuring=True)
def _exp(function: Function, input: Tensor) -> Tensor:
    if not is_recorded(y := function(input)):
        return y
    current_pass().may_overflow = True
    if (infinite := y.isinf()).any():
        y = function(input.masked_fill(infinite, 0)).masked_fill(infinite, torch.inf)
    if function.__name__ == "exp":
        return _noted(y, input, lambda x: x)
    return _noted(y, input, lambda x: x.abs() - math.log(2))


@wraps(torch.sigmoid, Tensor.sigmoid, torch.special.expit, measuring=True)
def _sigmoid(function: Function, input: Tensor) -> Tensor:
    return _noted(function(input), input, F.logsigmoid)


@wraps(torch.softmax, Tensor.softmax, F.softmax, measuring=True)
def _softmax(function: Function, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    y = function(input, *args, **kwargs)
    node: Any = y.grad_fn
    # Holding on to attention's scores would add half to the memory of its graph.
    if input.ndim > 3 or not hasattr(node, "_saved_dim"):
        return y
    dim, dtype = signed(node._saved_dim), y.dtype
    return _noted(y, input, lambda x: x.log_softmax(dim, dtype=dtype))


def _through(node: Node, logs: list[Tensor]) -> Tensor | None:
    """The logarithm of a node's result from those of its inputs, if constants are negligible."""
    shape = tuple(outputs_of(node.node)[0].shape)
    if node.kind == "Add":
        return torch.stack([x.expand(shape) for x in logs]).logsumexp(0)
    if node.kind == "Sum":
        dims = list(map(signed, node.saved("dim"))) if node.has("dim") else []
        return logs[0].logsumexp(dims or list(range(logs[0].ndim))).reshape(shape)
    if node.kind == "Gather":
        return logs[0].gather(signed(node.saved("dim")), node.saved("index"))
    if node.kind == "Select":
        return logs[0].select(signed(node.saved("dim")), signed(node.saved("index")))
    if node.kind == "Index":
        return torch.ops.aten.index(logs[0], list(node.saved("indices")))
    return logs[0].reshape(shape) if node.kind in RESHAPES else None


def _rebuilt(raw: Any, depth: int = _DEPTH) -> Tensor | None:
    """A guess at the logarithm of a node's result, from the exponentials behind it."""
    known = current_pass().exponentials
    if (found := known.get(raw)) is not None:
        return found.logarithm(found.argument) if found.argument._version == found.version else None
    if raw is None or not depth:
        return None
    node, sources = Node(raw), [source for source, _ in raw.next_functions if source is not None]
    if node.kind == "Rsub" and (found := known.get(sources[0])) and found.logarithm is F.logsigmoid:
        return F.logsigmoid(-found.argument)
    if node.kind not in RESHAPES | {"Add", "Sum", "Gather", "Select", "Index"}:
        return None
    logs: Any = [_rebuilt(source, depth - 1) for source in sources]
    return None if any(x is None for x in logs) else _through(node, logs)


def _logarithm(y: Tensor) -> Tensor:
    """log y with derivatives that stay in range. It is constant where it has to be infinite."""
    c, limits = y.detach(), torch.finfo(y.dtype)
    usable = (c > 0) & (c < torch.inf)
    beyond = (c < limits.tiny * _MARGIN) | (c > limits.max / _MARGIN)
    guess = _rebuilt(y.grad_fn) if beyond.any() else None
    if guess is None or guess.shape != y.shape:
        return (torch.where(usable, y, 1) / torch.where(usable, c, 1)).log() + c.log()
    value = guess.detach().to(y.dtype).exp()
    agrees = torch.isclose(value, c, rtol=1000 * limits.eps, atol=limits.tiny)
    rebuilt = beyond & (agrees | ((c == 0) & (value < limits.eps)))
    usable &= ~rebuilt
    plain = (torch.where(usable, y, 1) / torch.where(usable, c, 1)).log() + c.log()
    return torch.where(rebuilt, guess.to(y.dtype), plain)


def _saturates(y: Any) -> bool:
    return is_recorded(y) and bool(_extreme(y).any())


_BASES = {"log": 1.0, "log2": math.log(2), "log10": math.log(10)}


@wraps(*(getattr(owner, name) for owner in (torch, Tensor) for name in _BASES), measuring=True)
def _log(function: Function, input: Tensor) -> Tensor:
    return _logarithm(input) / _BASES[function.__name__] if _saturates(input) else function(input)


@wraps(torch.log1p, Tensor.log1p, measuring=True)
def _log1p(function: Function, input: Tensor) -> Tensor:
    if not is_recorded(input) or not (large := input > _bound(input)).any():
        return function(input)
    return torch.where(large, _logarithm(1 + input), function(input.masked_fill(large, 0)))


def _quotient(divide: Callable[[Tensor], Tensor], y: Any) -> Tensor:
    """A result of ``divide(y)`` that is some factor over y."""
    if not (current_pass().may_overflow and is_recorded(y)):
        return divide(y)
    if not (extreme := _extreme(y) & (y > 0)).any():
        return divide(y)
    return divide(y.masked_fill(extreme, 1)) * torch.where(extreme, -_logarithm(y), 0).exp()


@wraps(torch.div, Tensor.div, Tensor.__truediv__, torch.true_divide, measuring=True)
def _div(function: Function, input: Any, other: Any, **options: Any) -> Any:
    if options.get("rounding_mode") or not isinstance(other, Tensor):
        return function(input, other, **options)
    return _quotient(lambda y: function(input, y), other)


@wraps(torch.reciprocal, Tensor.reciprocal, Tensor.__rtruediv__, Tensor.__rdiv__, measuring=True)
def _reciprocal(function: Function, input: Tensor, *numerator: Any) -> Tensor:
    return _quotient(lambda y: function(y, *numerator), input)


@replaces(torch.logaddexp, Tensor.logaddexp, measuring=True)
def _logaddexp(input: Tensor, other: Tensor) -> Tensor:
    out = torch.logaddexp(input, other)
    if not is_recorded(out) or not ((input - other).abs() > math.log(_bound(out))).any():
        return out
    return torch.stack(torch.broadcast_tensors(input, other)).logsumexp(0)


@replaces(torch.xlogy, Tensor.xlogy, torch.special.xlogy, measuring=True)
def _xlogy(input: Any, other: Any) -> Tensor:
    if not _saturates(other):
        return torch.xlogy(input, other)
    log = _logarithm(other)
    return input * log.masked_fill(log.isinf() & (input == 0), 0)


@replaces(torch.special.entr, measuring=True)
def _entr(input: Tensor) -> Tensor:
    return -_xlogy(input, input) if _saturates(input) else torch.special.entr(input)


def _reduced(losses: Tensor, options: dict[str, Any]) -> Tensor:
    reduction = options["reduction"]
    if options["size_average"] is not None or options["reduce"] is not None:
        reduction = F._Reduction.legacy_get_string(options["size_average"], options["reduce"])  # type: ignore[attr-defined]
    if reduction == "batchmean":
        return losses.sum() / (len(losses) if losses.ndim else 1)
    return losses if reduction == "none" else getattr(losses, reduction)()


@replaces(F.kl_div, measuring=True)
def _kl_div(input: Tensor, target: Tensor, **options: Any) -> Tensor:
    if options["log_target"] or not _saturates(target):
        return F.kl_div(input, target, **options)
    return _reduced(_xlogy(target, target) - target * input, options)


@replaces(F.binary_cross_entropy, measuring=True)
def _binary_cross_entropy(input: Tensor, target: Tensor, **options: Any) -> Tensor:
    out = F.binary_cross_entropy(input, target, **options)
    if not is_recorded(input) or not (torch.minimum(input, 1 - input) < _CERTAIN).any():
        return out
    # Torch puts -100 in place of the logarithm of zero.
    yes, no = (x.masked_fill(x.isinf(), -100) for x in map(_logarithm, (input, 1 - input)))
    losses = -(target * yes + (1 - target) * no)
    return _reduced(losses if options["weight"] is None else losses * options["weight"], options)


@wraps(torch.logit, Tensor.logit, torch.special.logit, measuring=True)
def _logit(function: Function, input: Tensor, eps: float | None = None) -> Tensor:
    p = input if eps is None else input.clamp(eps, 1 - eps)
    return _logarithm(p) - _logarithm(1 - p) if _saturates(p) else function(p)


@replaces(F.mish, measuring=True)
def _mish(input: Tensor, inplace: bool = False) -> Tensor:
    if not is_recorded(input) or not (input > math.log(_bound(input))).any():
        return F.mish(input, inplace)
    x = input.clone() if inplace else input
    out = x * F.softplus(x).tanh()
    return input.copy_(out) if inplace else out


@wraps(torch.sinc, Tensor.sinc, torch.special.sinc, measuring=True)
def _sinc(function: Function, input: Tensor) -> Tensor:
    if not is_recorded(input) or not (near := input.abs() < _NEAR_ZERO).any():
        return function(input)
    z = (math.pi * input).square()
    series = 1 - z / 6 * (1 - z / 20 * (1 - z / 42))
    return torch.where(near, series, function(input.masked_fill(near, 1)))


@replaces(torch.special.log_ndtr, measuring=True)
def _log_ndtr(input: Tensor) -> Tensor:
    # Its second derivative loses as many digits as the fourth power of a negative argument has.
    if is_recorded(input) and has_float64(input.device) and eps(input.dtype) > eps(torch.float64):
        return torch.special.log_ndtr(input.double()).to(input.dtype)
    return torch.special.log_ndtr(input)
