"""Estimating a `Density`, by Lanczos quadrature or the kernel polynomial method."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import HOST, full_precision
from torch_randnla.core.random import Seed, Stream
from torch_randnla.estimators.sampling import block_sizes
from torch_randnla.estimators.spectral.density import Density
from torch_randnla.estimators.spectral.trace_function import is_small
from torch_randnla.krylov.chebyshev import (
    ChebyshevExpansion,
    chebyshev_coefficients,
    check_bounds,
    jackson_damping,
)
from torch_randnla.krylov.expansion import Rule, earlier
from torch_randnla.krylov.gauss import DenseExpansion, LanczosExpansion
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.operators.convert import MatrixLike, as_square

_PROBES, _STEPS = 10, 100  # Resolves about a hundredth of the spectrum's width.
# Nodes for each moment of the kernel polynomial method: enough to sample its kernel finely.
_OVERSAMPLING = 4


def _gauss_rules(run: LanczosExpansion, steps: int) -> tuple[Rule, Rule, Tensor]:
    """The rule, one from fewer steps, and the spread of each node; padded to ``steps`` nodes."""
    run.advance(steps)
    # A run that has ended is exact, and its own best comparison.
    coarse = steps if bool(run.exact.all()) else earlier(steps)
    ritz = run.ritz(steps)
    gaps = pad(ritz.nodes.diff(dim=1), (1, 1), value=math.inf)
    spreads = torch.minimum(ritz.residuals, torch.minimum(gaps[:, 1:], gaps[:, :-1]) / 2)
    before = Rule(*(pad(part, (0, steps - coarse), "replicate") for part in run.rule(coarse)))
    before.weights[:, coarse:] = 0
    return run.rule(steps), before, spreads


def _damped_rules(run: ChebyshevExpansion, steps: int) -> tuple[Rule, Rule, Tensor]:
    """The same for the Jackson-damped series, sampled on a fine grid."""
    moments = run.moments(steps)
    count = moments.shape[1]
    nodes = run.nodes(_OVERSAMPLING * count).expand(len(moments), -1)

    def damped(used: int) -> Rule:
        series = moments[:, :used] * jackson_damping(used, moments.device)
        weights = chebyshev_coefficients(pad(series, (0, nodes.shape[1] - used)))
        return Rule(nodes, weights.clamp_min(0))

    (low, high), angle = run.bounds, math.pi / count
    half_chords = ((nodes - low) * (high - nodes)).clamp_min(0).sqrt()
    return damped(count), damped(earlier(count)), angle * (half_chords + angle * (high - low) / 4)


def _join(rules: tuple[Rule, ...]) -> Rule:
    nodes, weights = map(torch.cat, zip(*rules, strict=True))
    return Rule(nodes, weights / weights.sum(dim=1, keepdim=True))


@full_precision
def spectral_density(
    A: MatrixLike,
    probes: int | None = None,
    steps: int | None = None,
    seed: Seed = None,
    *,
    method: Literal["lanczos", "kpm"] = "lanczos",
    reorthogonalize: bool = False,
    bounds: tuple[float, float] | None = None,
    progress: bool | None = None,
) -> Density:
    """Estimate how the eigenvalues of a Hermitian matrix are distributed.

    Probes share each product, up to 256 MiB of them at a time, and each holds about five vectors.

    Args:
        A: A Hermitian matrix.
        probes: The number of random sign vectors, 10 by default. The answer is exact with a probe
            for each row, and by default up to 256 rows.
        steps: The products per probe, 100 by default. They resolve about 1/steps of the spectrum.
        seed: The seed of the probes. Default: drawn from torch's global generator.
        method: ``"lanczos"`` (Lin, Saad and Yang, 2016) locates outliers precisely. ``"kpm"``, the
            kernel polynomial method (Silver and Röder, 1994), gives a smooth curve. Default:
            ``"lanczos"``.
        reorthogonalize: Keep the Lanczos basis and orthogonalize against it. This resolves a
            spectrum with large outliers in fewer steps, and holds ``steps`` vectors per probe.
            Default: False.
        bounds: An interval that holds the spectrum, for ``"kpm"``; by default estimated.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        A `Density`, not differentiable.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(torch.tensor([10.0] * 5 + [1.0] * 495))
        >>> round(float(rla.spectral_density(A, seed=0).count(5, 20)))
        5
    """
    check_choice("method", method, ("lanczos", "kpm"))
    operator = CountedOperator(as_square(A, "spectral_density"), "spectral_density")
    count = _PROBES if probes is None else check_int("probes", probes)
    depth = _STEPS if steps is None else check_int("steps", steps)
    n, rng, bounds = operator.shape[0], Stream(seed), check_bounds(bounds)
    if n == 0:
        raise ValueError("spectral_density needs a matrix with eigenvalues, but A is empty.")
    if not (small := is_small(operator, probes, steps)):
        remedy = "Lower probes or steps."
        check_fits("The density", (8, count, depth), torch.float64, HOST, remedy)
        if method == "lanczos" and not reorthogonalize:
            check_fits("The Lanczos matrix", (depth, depth), torch.float64, HOST, remedy)
    operator.require_hermitian()
    found = None

    def sample(width: int) -> tuple[Rule, Rule, Tensor]:
        nonlocal found
        start = rng.probes(n, width, operator)
        if method == "lanczos":
            run = LanczosExpansion(operator, start, keep=False, reorthogonalize=reorthogonalize)
            return _gauss_rules(run, depth)
        series = ChebyshevExpansion(operator, start, bounds, guess=found)
        rules, found = _damped_rules(series, depth), series.bounds
        return rules

    blurred = False
    if small:
        rule, coarse = _join((DenseExpansion(operator).rule(1),)), None
        spreads = torch.zeros_like(rule.nodes)
    else:
        with operator.showing(progress, count * depth):
            parts = [sample(width) for width in block_sizes(count, operator.block_width)]
        rules, coarser, widths = zip(*parts, strict=True)
        rule, coarse, spreads = _join(rules), _join(coarser), torch.cat(widths)
        blurred = method == "kpm"
    # About the distance between nodes, so that the curve does not ripple.
    extent, size = float(rule.nodes.max() - rule.nodes.min()), float(rule.nodes.abs().max())
    resolution = rule.nodes.shape[1] / 1.5 if blurred else depth
    bandwidth = (max(extent, 1e-3 * size) or 1.0) / resolution
    real = operator.dtype.to_real()
    return Density(
        n, operator.matvecs, bandwidth, real, rule, coarse, spreads, blurred, operator.device
    )
