"""Traces and quadratic forms of a function of a Hermitian matrix."""

from collections.abc import Sequence
from typing import Any, Literal, overload

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import HOST, eps, full_precision
from torch_randnla.core.random import DISTRIBUTIONS, Seed, Stream
from torch_randnla.estimators.sampling import RunningEstimate, Tolerance, rounding
from torch_randnla.estimators.spectral.quadrature import Plan, StochasticQuadrature
from torch_randnla.krylov.chebyshev import ChebyshevExpansion, check_bounds
from torch_randnla.krylov.expansion import (
    Elementwise,
    Expansion,
    Quadrature,
    ScalarFunction,
    bounded,
    checkpoints,
    quadrature,
)
from torch_randnla.krylov.functions import relative_tolerance
from torch_randnla.krylov.gauss import DenseExpansion, LanczosExpansion, SubspaceExpansion
from torch_randnla.krylov.host import on_host
from torch_randnla.krylov.products import CountedOperator, as_block
from torch_randnla.krylov.radau import unseen_by_probes, unseen_by_vectors
from torch_randnla.linalg.basis import project_out
from torch_randnla.linalg.norms import column_norms, nonzero_or_one
from torch_randnla.operators.convert import MatrixLike, as_square

_PROBES, _PILOT, _MAX_PROBES = 30, 16, 1000  # By default, to plan from, and at most.
# Up to this size the dense matrix takes fewer products than the default probes.
_DENSE_SIZE = 256


def make_plan(
    probes: int | None, steps: int | None, max_steps: int, tolerance: Tolerance | None
) -> Plan:
    default = _PROBES if tolerance is None else _MAX_PROBES
    most = default if probes is None else check_int("probes", probes)
    first = most if tolerance is None else min(most, _PILOT)
    return Plan(first, most, tolerance, list(checkpoints(steps, max_steps)), steps is not None)


def is_small(A: CountedOperator, probes: int | None, steps: int | None) -> bool:
    """Whether to form the matrix, and be exact."""
    if probes is None:
        return A.shape[0] <= (_DENSE_SIZE if steps is None else 1)
    return A.shape[0] <= probes


@overload
def trace_function(A: MatrixLike, f: Elementwise, *args: Any, **options: Any) -> Estimate: ...


@overload
def trace_function(
    A: MatrixLike, f: Sequence[Elementwise], *args: Any, **options: Any
) -> list[Estimate]: ...


@full_precision
def trace_function(
    A: MatrixLike,
    f: Elementwise | Sequence[Elementwise],
    method: Literal["lanczos", "krylov_aware", "chebyshev"] = "lanczos",
    probes: int | None = None,
    steps: int | None = None,
    seed: Seed = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float | None = None,
    max_steps: int = 1000,
    distribution: Literal["signs", "sphere", "gaussian"] = "signs",
    bounds: tuple[float, float] | None = None,
    block_size: int = 4,
    depth: int = 10,
    progress: bool | None = None,
) -> Estimate | list[Estimate]:
    """Estimate tr f(A), the sum of f over the eigenvalues of a Hermitian matrix.

    Args:
        A: A Hermitian matrix.
        f: A continuous function of each entry of a float64 tensor, such as ``torch.log``; or a list
            of them, which share all the products and give a list of estimates.
        method: ``"lanczos"`` is stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017).
            ``"krylov_aware"`` first traces a block Krylov subspace (Chen and Hallman, 2023), which
            pays when a few extreme eigenvalues dominate f(A). ``"chebyshev"`` interpolates f (Han
            et al., 2017), and takes more steps than Lanczos. Default: ``"lanczos"``.
        probes: The number of probes, 30 by default; with a tolerance the most, 1000 by default. The
            answer is exact with a probe for each row, and by default up to 256 rows.
        steps: The products per probe. By default they go on until the bias of the quadrature is a
            quarter of the standard error. Either way ``stderr`` includes that bias, which for
            Lanczos is a Gauss-Radau bound (Golub and Meurant, 1994).
        seed: The seed of the probes. Default: drawn from torch's global generator.
        rtol: Add probes until the standard error is at most ``atol + rtol * |value|``. Default: no
            tolerance.
        atol: The absolute part of that tolerance. Default: 0 beside ``rtol``.
        confidence: A probability. The tolerance then bounds half the width of
            ``interval(confidence)``, in place of the standard error. Default: the standard error is
            bounded.
        max_steps: The steps after which to give up with a `ConvergenceWarning`. Default: 1000.
        distribution: ``"signs"``, ``"sphere"`` or ``"gaussian"``. ``"krylov_aware"`` always uses
            the sphere outside its subspace. Default: ``"signs"``.
        bounds: An interval that holds the spectrum. ``"chebyshev"`` interpolates on it, and it
            tightens the bound of the other methods. Default: estimated.
        block_size: The width of the subspace of ``"krylov_aware"``. Default: 4.
        depth: Its number of blocks. Default: 10.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        An `Estimate`, differentiable once in the tensors that define ``A`` and ``f``. The
        gradient is an estimate from the same probes.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(torch.linspace(1, 2, 500))
        >>> round(float(rla.trace_function(A, torch.reciprocal, seed=0)), 1)
        346.6
    """
    check_choice("method", method, ("lanczos", "chebyshev", "krylov_aware"))
    check_choice("distribution", distribution, DISTRIBUTIONS)
    operator = CountedOperator(as_square(A, "trace_function"), "trace_function")
    several = isinstance(f, list | tuple)
    functions = [ScalarFunction(g, operator) for g in (f if isinstance(f, list | tuple) else [f])]
    if not functions:
        raise ValueError("f is an empty list. Pass at least one function.")
    plan = make_plan(probes, steps, max_steps, Tolerance.parse(rtol, atol, confidence))
    rank = check_int("block_size", block_size) * check_int("depth", depth)
    bounds, rng, n = check_bounds(bounds), Stream(seed), operator.shape[0]
    operator.require_hermitian()
    last: ChebyshevExpansion | None = None

    def lanczos(count: int) -> Expansion:
        start = rng.probes(n, count, operator, distribution)
        return LanczosExpansion(operator, start, unseen=unseen_by_probes(count, n), known=bounds)

    def chebyshev(count: int) -> Expansion:
        nonlocal last
        start = rng.probes(n, count, operator, distribution)
        avoid_zero = any(g.avoids_zero for g in functions)
        guess = None if last is None else last.bounds
        last = ChebyshevExpansion(operator, start, bounds, avoid_zero, guess)
        return last

    def outside(count: int) -> Expansion:
        Y = project_out(subspace.start, rng.probes(n, count, operator, "gaussian"))
        radius = (n - subspace.start.shape[1]) ** 0.5
        Y, unseen = Y * (radius / column_norms(Y)), unseen_by_probes(count, n)
        return LanczosExpansion(operator, Y, unseen=unseen, known=bounds)

    signs = distribution == "signs" and method != "krylov_aware"
    estimator = StochasticQuadrature(operator, functions, plan, signs=signs)
    with operator.showing(progress):
        if is_small(operator, probes, steps) or (method == "krylov_aware" and n <= rank):
            estimates = estimator.estimate(None, DenseExpansion(operator))
        elif method == "krylov_aware":
            remedy = "Lower block_size or depth."
            check_fits("The subspace", (n, rank), operator.dtype, operator.device, remedy)
            block = rng.probes(n, block_size, operator, "gaussian")
            subspace = SubspaceExpansion(operator, block, depth)
            estimates = estimator.estimate(outside, subspace)
        else:
            estimates = estimator.estimate(lanczos if method == "lanczos" else chebyshev)
    return estimates if several else estimates[0]


@full_precision
def quadratic_form(
    A: MatrixLike,
    f: Elementwise,
    x: Any,
    y: Any = None,
    *,
    steps: int | None = None,
    rtol: float | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> Estimate:
    """x*f(A)y for a Hermitian matrix, by Lanczos quadrature (Golub and Meurant, 1994).

    It keeps no basis, unlike ``x @ apply_function(A, f, y)``, and stops on a Gauss-Radau bound.

    Args:
        A: A Hermitian matrix.
        f: A continuous function of each entry of a float64 tensor.
        x: A vector, or a block with a form for each column.
        y: A second vector or block, for which the forms of x ± y are combined. Default: ``x``.
        steps: A fixed number of steps, instead of a tolerance. Default: as many as ``rtol`` needs.
        rtol: The error to reach, relative to x*|f|(A)x, or to the like for x and y. Default: 1e-4
            in single precision and 1e-8 in double.
        max_steps: The steps after which to give up with a `ConvergenceWarning`. Default: 1000.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        An `Estimate` whose ``stderr`` estimates the error of the quadrature. Not differentiable.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> round(float(rla.quadratic_form(A, torch.reciprocal, torch.tensor([1.0, 0.0]))), 4)
        0.6667
    """
    operator = CountedOperator(as_square(A, "quadratic_form"), "quadratic_form")
    function, X = ScalarFunction(f, operator), as_block(operator, "x", x)
    rtol = max(relative_tolerance(rtol, operator.dtype), 30 * eps(operator.dtype))
    lengths = column_norms(X)
    X, scale, phases = (
        X / nonzero_or_one(lengths),
        on_host(lengths) ** 2,
        torch.ones(1, device=HOST),
    )
    if y is not None:
        Y = as_block(operator, "y", y)
        if y.shape != x.shape:
            raise ValueError(f"x has shape {tuple(x.shape)}, but y has {tuple(y.shape)}.")
        # Polarization, of unit vectors so that neither drowns the other.
        scale = on_host(lengths) * on_host(column_norms(Y)) / 4
        Y, real = Y / nonzero_or_one(column_norms(Y)), not (X.is_complex() or Y.is_complex())
        phases = torch.tensor([1, -1] if real else [1, -1, 1j, -1j], device=HOST)
        X = torch.cat([X + phase * Y for phase in phases.tolist()], dim=1)
    operator.require_hermitian()
    unseen = unseen_by_vectors(max(X.shape[1], 1), max(len(X), 1), rtol)
    run, shape = LanczosExpansion(operator, X, keep=False, unseen=unseen), (len(phases), len(scale))
    ladder = list(checkpoints(steps, max_steps))

    def totals(forms: Quadrature) -> tuple[Tensor, Tensor, bool]:
        bias, sizes = (part.view(shape).sum(dim=0) for part in (forms.bias, forms.sizes))
        return bias, sizes, bool((bias <= rtol * sizes).all()) and not forms.blank

    with operator.showing(progress):
        for k in ladder:
            run.advance(k)
            forms = quadrature(run, [function])
            if k == ladder[-1] or totals(forms)[2]:
                forms = bounded(run, [function], forms, strict=steps is None)
            bias, sizes, small = totals(forms)
            if met := steps is not None or small:
                break
    if not met:
        warn_unconverged(
            f"quadratic_form had not settled after {k} steps. Raise max_steps or rtol."
        )
    value = scale * (phases.conj()[:, None] * forms.values.detach().view(shape)).sum(dim=0)
    stderr = scale * torch.hypot(bias, rounding(operator, 4 * sizes))
    return RunningEstimate(value.view(x.shape[1:]), stderr.view(x.shape[1:])).finish(operator, met)
