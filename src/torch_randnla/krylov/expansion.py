"""Polynomial approximations of f(A)v and v*f(A)v, and how far they have converged."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.checks import check_int, is_finite
from torch_randnla.core.precision import HOST, double_device, eps, to_device
from torch_randnla.krylov.host import on_host
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.norms import column_norms, nonzero_or_one

Elementwise: TypeAlias = Callable[[Tensor], Tensor]

_FIRST_CHECK = 8  # Fewer steps show no trend to judge by.
# A function that vanishes at every node so far may have a feature between them.
_BLANK_STEPS = 128


class ScalarFunction:
    """The user's ``f``, applied to estimates of the eigenvalues of A and checked."""

    def __init__(self, f: Any, A: CountedOperator) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function such as torch.log, but got {f!r}.")
        self.f, self.A = f, A
        self.name = name if (name := getattr(f, "__name__", "f")).isidentifier() else "f"
        at_zero, below = self.unchecked(torch.tensor([0, -1e-30], dtype=torch.float64, device=HOST))
        self.pole = bool(at_zero.isinf())
        self.avoids_zero = not bool(at_zero.isfinite() & below.isfinite())

    def unchecked(self, x: Tensor) -> Tensor:
        """f(x) on the host. f itself runs beside A, where any tensors of its own are."""
        # A copy, so that a function that works in place harms nothing.
        y = self.f(to_device(x.clone(), double_device(self.A.device)))
        y = y if isinstance(y, Tensor) else torch.as_tensor(y, device=HOST)
        if y.shape != x.shape:
            raise ValueError(
                f"f must act on each entry of a tensor, but mapped shape {tuple(x.shape)} to "
                f"{tuple(y.shape)}."
            )
        return on_host(y)

    def __call__(self, x: Tensor) -> Tensor:
        y = self.unchecked(x)
        if x.numel() == 0 or (is_finite(y) and not self.pole):
            return y
        noise = max(eps(self.A.dtype), 1e-14) * x.detach().abs().max()
        # Rounding puts the zero eigenvalues of a semidefinite matrix on both sides of zero.
        rounded = y.isnan() & (x.abs() <= 100 * noise)
        singular = self.pole and bool((rounded | (x.abs() <= noise)).any())
        if bool(rounded.any()):
            y = self.unchecked(torch.where(rounded, x.abs().clamp_min(1e-300), x))
        outside = x.detach()[~y.isfinite() & (x.abs() > noise)]
        if len(outside) and (worst := float(outside[outside.abs().argmax()])) < 0:
            raise ValueError(
                f"{self.A.caller} found a negative eigenvalue near {worst:.3g}, where {self.name} "
                "is not finite. Shift A to make it positive definite."
            )
        if singular and not len(outside):
            raise ValueError(
                f"{self.A.caller} found that A is singular in {self.A.dtype}, and {self.name} is "
                "infinite at zero. Add a multiple of the identity, or use a wider dtype."
            )
        if not is_finite(y):
            raise ValueError(
                f"{self.A.caller} found an eigenvalue near {x[~y.isfinite()][0].item():.3g}, where "
                f"{self.name} is NaN or Inf. Shift or scale A."
            )
        return y


class Rule(NamedTuple):
    """v*f(A)v ≈ Σ weights · f(nodes), with a row for each v. Rows are padded with zero weights.

    Like all the small results of an `Expansion`, it is in double precision on the host.
    """

    nodes: Tensor
    weights: Tensor

    def values(self, f: Elementwise) -> Tensor:
        used = self.weights != 0
        found = f(self.nodes[used])
        return found.new_zeros(self.nodes.shape).masked_scatter(used, found)

    def integrate(self, f: Elementwise) -> Tensor:
        return (self.weights * self.values(f)).sum(dim=1)


class Expansion:
    """Polynomials in A, of a degree that can be raised, applied to the block ``start``."""

    restarts = 0  # How often the polynomials have been replaced by others.

    def __init__(self, A: CountedOperator, start: Tensor) -> None:
        self.A, self.start = A, start

    @property
    def steps(self) -> int:
        raise NotImplementedError

    @property
    def exact(self) -> Tensor:
        """For each row of a rule, whether it has no truncation error."""
        raise NotImplementedError

    def advance(self, steps: int) -> None:
        raise NotImplementedError

    def rule(self, steps: int) -> Rule:
        """The quadrature as it was after ``steps``."""
        raise NotImplementedError

    def coefficients(self, f: Elementwise, steps: int) -> Tensor:
        """f(A)v as it was after ``steps``, as a column of coordinates for each v."""
        raise NotImplementedError

    def apply(self, f: Elementwise) -> Tensor:
        """f(A) times ``start``."""
        raise NotImplementedError

    def error_bound(self, f: ScalarFunction, strict: bool = True) -> Tensor:
        """For each row of the latest rule, a bound on its error; zero where none is known.

        Unless ``strict``, an outermost node whose residual is smaller than itself is taken to be
        near the end of the spectrum. That is for a fixed number of steps, where the worst case
        would be of no use as an error bar.
        """
        return torch.zeros(len(self.exact), dtype=torch.float64, device=HOST)

    def term_sizes(self, rule: Rule, values: Tensor) -> Tensor:
        """For each row, the size that rounding errors in its sum are relative to."""
        return (rule.weights * values).abs().sum(dim=1)


def earlier(steps: int) -> int:
    """The checkpoint before ``steps``."""
    return max(1, round(steps / 2**0.5))


def checkpoints(steps: int | None, max_steps: int) -> Iterator[int]:
    """``steps`` alone if it is given, and otherwise 8, 11, 16, 23, ... up to ``max_steps``."""
    last = check_int("max_steps", max_steps) if steps is None else check_int("steps", steps)
    level = 0
    while steps is None and (check := round(_FIRST_CHECK * 2 ** (level / 2))) < last:
        yield check
        level += 1
    yield last


class Quadrature(NamedTuple):
    """v*f(A)v, with a row for each f and a column for each v."""

    values: Tensor
    bias: Tensor
    sizes: Tensor
    blank: bool


def quadrature(run: Expansion, functions: Sequence[Elementwise]) -> Quadrature:
    """The quadratic forms at the current step, with an estimate of their truncation error.

    The error is the last change between checkpoints, or the sum of all later changes if those
    keep shrinking by the last ratio and that is more. This is exact for an error that falls as a
    power of the steps, and too large for one that falls exponentially.
    """
    k = run.steps
    rule = run.rule(k)
    at_nodes = [rule.values(f) for f in functions]
    values = torch.stack([(rule.weights * y).sum(dim=1) for y in at_nodes])
    with torch.no_grad():
        sizes = torch.stack([run.term_sizes(rule, y) for y in at_nodes])
        if bool(run.exact.all()):
            return Quadrature(values, torch.zeros_like(sizes), sizes, False)
        middle, first = (
            torch.stack([run.rule(j).integrate(f) for f in functions])
            for j in (earlier(k), earlier(earlier(k)))
        )
        change = (values - middle).abs() if k > 1 else sizes + math.inf
        ratio = change.sum(dim=1) / nonzero_or_one((middle - first).abs().sum(dim=1))
        ratio = ratio.clamp(0.5, 0.9)[:, None]
        bias = torch.where(run.exact, 0, change * ratio / (1 - ratio))
    return Quadrature(values, bias, sizes, k < _BLANK_STEPS and not bool(sizes.any(dim=1).all()))


def bounded(
    run: Expansion, functions: Sequence[ScalarFunction], forms: Quadrature, strict: bool
) -> Quadrature:
    """``forms``, with a bias of at least the run's error bound, which a plateau cannot deceive.

    It costs more than the trend does, so call it once the trend is good enough.
    """
    with torch.no_grad():
        bounds = torch.stack([run.error_bound(f, strict) for f in functions])
    return forms._replace(bias=torch.maximum(forms.bias, bounds))


def vector_change(run: Expansion, f: Elementwise) -> float:
    """The largest relative change in a column of f(A)v since the last checkpoint."""
    if bool(run.exact.all()):
        return 0.0
    now, before = run.coefficients(f, run.steps), run.coefficients(f, earlier(run.steps))
    if run.steps == 1 or (run.steps < _BLANK_STEPS and not bool(now.any())):
        return math.inf
    change = now - torch.nn.functional.pad(before, (0, 0, 0, len(now) - len(before)))
    return float((column_norms(change) / nonzero_or_one(column_norms(now)) * ~run.exact).max())
