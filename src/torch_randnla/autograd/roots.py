"""Norms, distances and other roots at zero, where the loss may be smooth although they are not.

The square of a norm is rewritten as a sum of squares. Any other smooth function φ of a root
r = √s is φ(0) + φ''(0)·s/2 near zero. So a root is made constant where it is zero, and
`cusp_terms` adds that term to the loss, with φ''(0) read from the graph.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_randnla.autograd.graph import Term, backward, filled
from torch_randnla.autograd.rewriting import Function, current_pass, is_recorded, replaces, wraps
from torch_randnla.core.precision import eps
from torch_randnla.core.random import Stream

#: Up to this many entries, distances are taken from the differences themselves.
_DIFFERENCES = 1 << 20
#: A slope counts as zero up to this many roundings.
_ROUNDINGS = 100

_Lazy = Callable[[], Tensor]


@dataclass(frozen=True)
class Root:
    """A root that a forward pass has taken.

    Attributes:
        edge: Its place in the graph.
        square: Gives its square; None for a power that is no square root.
        shift: Gives a tensor of its shape, whose entries have a zero gradient where the root stays
            zero for all weights nearby; None if there is no telling.
        zero: Where it is zero; None for nowhere.
    """

    name: str
    edge: GradientEdge
    square: _Lazy | None
    shift: _Lazy | None
    zero: Tensor | None


def _zeros(r: Tensor) -> Tensor | None:
    return zero if current_pass().measuring and (zero := r == 0).any() else None


def _noted(r: Tensor, root: Root) -> Tensor:
    current_pass().roots[r.grad_fn] = root
    return r


def _power_off_zero(x: Tensor, zero: Tensor, exponent: float) -> Tensor:
    return x.masked_fill(zero, 1).pow(exponent).masked_fill(zero, 0)


def _root(name: str, r: Tensor, square: _Lazy, shift: _Lazy | None) -> Tensor:
    if (zero := _zeros(r)) is not None:
        square = functools.cache(square)
        r = _power_off_zero(square(), zero, 0.5)
    return _noted(r, Root(name, get_gradient_edge(r), square, shift, zero))


def _mixed(x: Tensor) -> Tensor:
    return x * Stream(0).normal(x.shape, x)


def _length(r: Tensor, x: Tensor, dim: Any) -> Tensor:
    """Take note that ``r`` is the Euclidean norm of ``x`` along ``dim``."""
    if not is_recorded(x):
        return r
    dtype, shape = r.dtype, r.shape

    def added(terms: Tensor) -> Tensor:
        return terms.sum(dim, dtype=dtype).reshape(shape)

    return _root("norm", r, lambda: added(x.square()), lambda: added(_mixed(x)))


@wraps(torch.norm, Tensor.norm)
def _norm(
    function: Function, input: Tensor, p: Any = "fro", dim: Any = None, *args: Any, **kwargs: Any
) -> Tensor:
    r = function(input, p, dim, *args, **kwargs)
    return _length(r, input, dim) if p in ("fro", 2, None) else r


@replaces(torch.linalg.vector_norm)
def _vector_norm(x: Tensor, ord: Any = 2, dim: Any = None, *args: Any, **kwargs: Any) -> Tensor:
    dim = kwargs.pop("axis", dim)
    r = torch.linalg.vector_norm(x, ord, dim, *args, **kwargs)
    return _length(r, x, dim) if ord == 2 else r


@replaces(torch.linalg.norm)
def _linalg_norm(
    input: Tensor, ord: Any = None, dim: Any = None, *args: Any, **kwargs: Any
) -> Tensor:
    dim = kwargs.pop("axis", dim)
    r = torch.linalg.norm(input, ord, dim, *args, **kwargs)
    axes = input.ndim if dim is None else 1 if isinstance(dim, int) else len(dim)
    return _length(r, input, dim) if ord in (None, "fro") or (ord == 2 and axes == 1) else r


@replaces(torch.linalg.matrix_norm)
def _matrix_norm(
    input: Tensor, ord: Any = "fro", dim: Any = (-2, -1), *args: Any, **kwargs: Any
) -> Tensor:
    dim = kwargs.pop("axis", dim)
    r = torch.linalg.matrix_norm(input, ord, dim, *args, **kwargs)
    return _length(r, input, dim) if ord == "fro" else r


@replaces(torch.dist, Tensor.dist)
def _dist(input: Tensor, other: Tensor, p: float = 2) -> Tensor:
    return _vector_norm(input - other, p)


@replaces(torch.pairwise_distance, F.pairwise_distance)
def _pairwise_distance(
    x1: Tensor, x2: Tensor, p: float = 2, eps: float = 1e-6, keepdim: bool = False
) -> Tensor:
    return _vector_norm(x1 - x2 + eps, p, -1, keepdim)


@replaces(F.pdist, torch.pdist)
def _pdist(input: Tensor, p: float = 2) -> Tensor:
    if not is_recorded(input):
        return F.pdist(input, p)
    rows, columns = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return _cdist(input, input, p)[rows, columns]


@replaces(torch.cdist)
def _cdist(x1: Tensor, x2: Tensor, p: float = 2, *args: Any, **kwargs: Any) -> Tensor:
    if not (is_recorded(x1) or is_recorded(x2)) or min(x1.ndim, x2.ndim) < 2:
        return torch.cdist(x1, x2, p, *args, **kwargs)
    if p != 2 or x1.numel() * x2.shape[-2] <= _DIFFERENCES:
        return _vector_norm(x1.unsqueeze(-2) - x2.unsqueeze(-3), p, -1)
    # Inner products give the derivatives in little memory, but their rounding hides the zeros.
    exact = torch.cdist(x1.detach(), x2.detach(), compute_mode="donot_use_mm_for_euclid_dist")
    centre = x2.detach().mean(-2, keepdim=True)
    a, b = x1 - centre, x2 - centre
    rounded = a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2) - 2 * (a @ b.mT)
    square = rounded - rounded.detach() + exact.square()
    w = Stream(0).normal((a.shape[-1], 1), a)
    return _root("cdist", square.sqrt(), lambda: square, lambda: a @ w - (b @ w).mT)


@replaces(F.normalize, measuring=True)
def _normalize(input: Tensor, p: float = 2, dim: Any = 1, eps: float = 1e-12) -> Tensor:
    return input / _norm(torch.norm, input, p, dim, True).clamp_min(eps)


@replaces(F.cosine_similarity, torch.cosine_similarity, measuring=True)
def _cosine_similarity(x1: Tensor, x2: Tensor, dim: int = 1, eps: float = 1e-8) -> Tensor:
    pair = torch.broadcast_tensors(x1, x2)
    if all(not is_recorded(x) or x.any(dim).all() for x in pair):
        return F.cosine_similarity(x1, x2, dim, eps)
    return (_normalize(pair[0], 2, dim, eps) * _normalize(pair[1], 2, dim, eps)).sum(dim)


@wraps(torch.std, Tensor.std)
def _std(function: Function, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    r = function(input, *args, **kwargs)
    if not is_recorded(input):
        return r
    # The standard deviation of a constant is taken to stay zero, as torch's own gradient has it.
    constant = functools.partial(torch.zeros_like, r.detach())
    return _root("std", r, lambda: torch.var(input, *args, **kwargs), constant)


@replaces(torch.hypot, Tensor.hypot)
def _hypot(input: Tensor, other: Tensor) -> Tensor:
    if not is_recorded(r := torch.hypot(input, other)):
        return r
    return _root(
        "hypot", r, lambda: input.square() + other.square(), lambda: input + 2**0.5 * other
    )


@wraps(torch.abs, Tensor.abs, Tensor.__abs__, torch.absolute, Tensor.absolute)
def _abs(function: Function, input: Tensor) -> Tensor:
    if not is_recorded(r := function(input)):
        return r
    if input.is_complex():
        return _noted(r, Root("abs", get_gradient_edge(r), lambda: _modulus(input), None, None))
    return _noted(r, Root("abs", get_gradient_edge(r), input.square, None, _zeros(r)))


def _modulus(z: Tensor) -> Tensor:
    return z.real.square() + z.imag.square()


def _fractional_power(r: Tensor, x: Tensor, exponent: float) -> Tensor:
    node: Any = x.grad_fn
    # Where an ε has been added, as in every norm layer, the device need not be asked.
    padded = type(node).__name__ == "AddBackward0" and node.next_functions[1][0] is None
    if padded or (zero := _zeros(x)) is None:
        return r
    x = x.clone()  # The model may overwrite its own.
    r = _power_off_zero(x, zero, exponent)
    # Below the first power, it matters whether x moves to second order too. A ReLU's zeros do not.
    shift = x.clone if exponent > 1 or type(node).__name__ == "ReluBackward0" else None
    name, square = ("sqrt", x.clone) if exponent == 0.5 else ("power", None)
    return _noted(r, Root(name, get_gradient_edge(r), square, shift, zero))


@wraps(torch.sqrt, Tensor.sqrt, measuring=True)
def _sqrt(function: Function, input: Tensor) -> Tensor:
    return _fractional_power(r, input, 0.5) if is_recorded(r := function(input)) else r


@wraps(torch.square, Tensor.square)
def _square(function: Function, input: Tensor) -> Tensor:
    return _power(lambda x, _: function(x), input, 2)


@wraps(torch.pow, Tensor.pow, Tensor.__pow__)
def _power(function: Function, input: Any, exponent: Any) -> Any:
    if type(exponent) not in (int, float) or not isinstance(input, Tensor):
        return function(input, exponent)
    if exponent == 2 and (roots := current_pass().roots):
        root = roots.get(input.grad_fn)
        if root is not None and root.square is not None and torch.is_grad_enabled():
            return root.square().clone()
    r = function(input, exponent)
    fractional = 0 < exponent < 2 and exponent != 1 and is_recorded(r)
    return _fractional_power(r, input, exponent) if fractional else r


def _moves(root: Root, where: Tensor, params: Sequence[Tensor]) -> bool:
    """Whether the chosen parameters can move the root away from zero at these entries."""
    if root.shift is None:
        return any(g is not None for g in backward([root.edge], [filled(root.edge, 0)], params))
    if not (shift := root.shift()).requires_grad:
        return False
    with torch.no_grad():
        grads = backward([shift], [_mixed(where.to(shift.dtype))], params)
    return any(g is not None and bool(g.any()) for g in grads)


def _bend(root: Root, terms: Sequence[Term]) -> tuple[Tensor, Tensor] | None:
    """φ''(0) where the root is zero, and the entries at which the loss has a kink instead."""
    assert root.zero is not None
    edges, seeds = [t.edge for t in terms], [filled(*t) for t in terms]
    with torch.enable_grad():
        (slope,) = backward(edges, seeds, [root.edge])
    if slope is None or (root.name == "abs" and slope[root.zero].all()):
        return None
    ones = root.zero.to(slope.dtype)
    signs, roots = ones * Stream(0).signs(ones.shape, ones), [slope] if slope.requires_grad else []
    found = (backward(roots, [v], [root.edge])[0] for v in (ones, signs))
    bend, check = (torch.zeros_like(ones) if x is None else x for x in found)
    unit, size = _ROUNDINGS * eps(slope.dtype), torch.maximum(bend.abs(), slope.abs().max())
    # A smooth loss has no slope there, and does not multiply two such roots.
    smooth = (slope.abs() <= unit * size) & ((check * signs - bend).abs() <= unit**0.5 * size)
    return torch.where(root.zero & smooth, bend, 0), root.zero & ~smooth


def cusp_terms(
    terms: Sequence[Term], roots: Iterable[Root], params: Sequence[Tensor]
) -> list[Term]:
    """Terms of value zero that hold the curvature of a loss at its roots' zeros.

    The kink of an absolute value adds nothing, like that of a ReLU. That of any other root has
    infinite curvature, and is an error. Grad mode gives the terms true third derivatives.
    """
    added: list[Term] = []
    for root in reversed([root for root in roots if root.zero is not None]):
        if (found := _bend(root, [*terms, *added])) is None:
            continue
        bend, kinks = found
        with torch.enable_grad():
            if root.name != "abs" and kinks.any() and _moves(root, kinks, params):
                raise ValueError(
                    f"A second derivative of the loss is NaN or Inf: a {root.name} is taken at "
                    "zero, where the loss has a kink. Add a small number under the root."
                )
            if root.square is not None and bend.any():
                added.append(Term(get_gradient_edge((bend * root.square()).sum()), 0.5))
    return added
