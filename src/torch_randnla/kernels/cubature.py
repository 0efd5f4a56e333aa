"""`quadrature`: integrals from few evaluations, at nodes drawn by randomly pivoted Cholesky."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite, check_int
from torch_randnla.core.precision import cast_like, double_device, eps, full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.core.unpacking import Unpacks
from torch_randnla.kernels.dense import kernel_cholesky, rounding_level
from torch_randnla.kernels.functions import Bandwidth, KernelLike, make_kernel
from torch_randnla.kernels.landmarks import check_count, trace
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.kernels.measures import (
    Embedding,
    closed_form,
    discrete,
    draw_points,
    sampled,
)
from torch_randnla.kernels.points import ArrayLike, as_points, as_real
from torch_randnla.linalg.cholesky import cholesky_solve
from torch_randnla.lowrank.cholesky import pivoted_cholesky
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.entries import EntryOperator

_CANDIDATES_PER_NODE = 32  # So that the pivots have a choice near every node.
_FEWEST_CANDIDATES = 4096  # So many cost next to nothing.


@dataclass(frozen=True, eq=False, repr=False)
class Quadrature(Unpacks):
    """The rule ∫f dμ ≈ Σ weights[i] f(nodes[i]). It unpacks as ``nodes, weights``.

    Attributes:
        nodes: A point in each row; for a precomputed kernel, the indices.
        weights: They may be negative, and need not add up to the measure's mass.
        indices: The nodes' rows among the points of a discrete measure, and otherwise None.
        bandwidth: The bandwidth in use.
    """

    _unpacks_to = ("nodes", "weights")

    nodes: Tensor
    weights: Tensor
    indices: Tensor | None
    bandwidth: Bandwidth
    _error: Callable[[], float] = field(kw_only=True)

    @functools.cached_property
    def error(self) -> float:
        """The largest error for a function of norm 1 in the kernel's space.

        It is never less than rounding can confirm, and is an estimate for a sampled measure. For
        a discrete one, the first use makes a pass over the whole kernel matrix.
        """
        return self._error()

    @full_precision
    def integrate(self, f: Callable[[Tensor], Tensor] | ArrayLike) -> Tensor:
        """The integral of ``f``: a function of the block of nodes, or its values there.

        The values have the nodes on their first axis. The result is differentiable in them.
        """
        values = f(self.nodes) if callable(f) else f
        tensor = as_tensor(values)
        if tensor is None or tensor.shape[:1] != self.weights.shape:
            got = type(values).__name__ if tensor is None else f"shape {tuple(tensor.shape)}"
            raise ValueError(
                f"f must give a value for each of the {len(self.weights)} nodes on its first "
                f"axis, but gave {got}."
            )
        check_finite("f, at the nodes,", tensor, "The rule needs a finite integrand.")
        dtype = torch.promote_types(tensor.dtype, self.weights.dtype)
        return torch.tensordot(self.weights.to(dtype), tensor.to(self.weights.device, dtype), 1)

    def __repr__(self) -> str:
        return f"Quadrature({len(self.nodes)} nodes)"


class _Weighted(EntryOperator):
    """D K D for D = diag(√masses): the kernel as an operator on a discrete measure."""

    def __init__(self, K: KernelMatrix, masses: Tensor) -> None:
        super().__init__(K.shape, K.dtype, K.device, hermitian=True)
        self.K, self.roots = K, cast_like((masses / masses.max()).sqrt(), K)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.K.entries(rows, columns) * self.roots[rows, None] * self.roots[columns]

    def diagonal(self) -> Tensor:
        return self.K.diagonal() * self.roots**2


def _as_masses(masses: ArrayLike | None, points: Tensor) -> Tensor:
    n = len(points)
    if masses is None:
        return torch.full((n,), 1 / n, dtype=torch.float64, device=double_device(points.device))
    masses = as_real("masses", masses).to(double_device(points.device), copy=True).double()
    if masses.shape != (n,) or (masses < 0).any() or not masses.any():
        raise ValueError(
            f"masses must hold {n} nonnegative numbers, not all zero, but has shape "
            f"{tuple(masses.shape)} and a sum of {float(masses.sum()):g}."
        )
    return masses


@full_precision
@torch.no_grad()
def quadrature(
    measure: Any,
    nodes: int | ArrayLike,
    kernel: KernelLike = "gaussian",
    bandwidth: Bandwidth = None,
    *,
    masses: ArrayLike | None = None,
    samples: int = 1 << 17,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> Quadrature:
    """A rule that integrates smooth functions from few values (Epperly and Moreno, 2023).

    The nodes are drawn by randomly pivoted Cholesky; for a continuous measure, among 32 of its
    points for each node. The weights minimize the worst-case error over the kernel's space, and
    so integrate the kernel interpolant of the values. The rule is a constant.

    Args:
        measure: An n×d tensor of points, for a discrete measure. For a continuous one, a
            ``torch.distributions.Distribution`` of numbers or vectors, or a function that draws n
            points from torch's generator as an n×d tensor.
        nodes: The number of nodes, or a tensor of given nodes that need weights. Fewer are drawn if
            they already give the kernel to rounding; a narrower bandwidth then allows more.
        kernel: The name of a kernel or a function of two blocks of points; `KernelMatrix` lists
            them. It should be as smooth as the integrands. Default: ``"gaussian"``.
        bandwidth: A positive number, or one for each feature. Default: the median distance between
            the points for the kernels of a distance, and otherwise 1.
        masses: The mass of each point of a discrete measure; 1/n by default.
        samples: How many points stand in for a continuous measure. They are scrambled Sobol points
            if it has a quantile function. The Gaussian kernel needs none on a uniform or a normal
            distribution, where its integrals have a closed form. Default: 131,072.
        seed: The source of randomness. Default: drawn from torch's global generator.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.
        **options: The kernel's options: ``nu=1.5`` for "matern", ``degree=3`` and ``offset=1`` for
            "polynomial", and ``coefficients`` for "dot_product".

    Returns:
        A `Quadrature`, which unpacks as ``nodes, weights`` and has ``.integrate`` and ``.error``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rule = rla.kernels.quadrature(torch.distributions.Uniform(0.0, 1.0), 6, seed=0)
        >>> round(float(rule.integrate(lambda x: x[:, 0].exp())), 2)
        1.72
    """
    requested, rng = make_kernel(kernel, bandwidth, options).frozen(), Stream(seed)
    given = getattr(nodes, "ndim", 0) > 0
    count, samples = 1 if given else check_int("nodes", nodes), check_int("samples", samples, 16)
    continuous = callable(measure) or isinstance(measure, torch.distributions.Distribution)
    if requested.name == "precomputed" and (continuous or given):
        raise ValueError("A precomputed kernel needs its matrix as measure and a number of nodes.")
    if continuous and masses is not None:
        raise ValueError("masses go with a discrete measure, but this one is continuous.")
    if continuous:
        points = draw_points(measure, max(_FEWEST_CANDIDATES, _CANDIDATES_PER_NODE * count), rng)
    else:
        # A copy, since the error is computed from it later.
        points = as_points("measure", measure).detach().clone()
    # The weights solve an ill-conditioned system, and the error is the root of a difference.
    K, masses = KernelMatrix(requested.widened(points), requested), _as_masses(masses, points)

    if given:
        indices, chosen = None, as_points("nodes", nodes, points.shape[1])
        chosen = chosen.to(K.device).to(K.dtype, copy=True)
        among = in_double(KernelMatrix(chosen, K.kernel).to_dense())
    else:
        check_count("nodes", count, K)
        if trace(K) == 0:
            raise ValueError("The kernel is zero at every point of measure. Choose another one.")
        weighted = _Weighted(K, masses)
        indices = pivoted_cholesky(weighted, count, seed=rng.next_seed(), progress=progress).pivots
        chosen, among = K.kernel.centres(K.X, indices), in_double(K.entries(indices, indices))
    L = kernel_cholesky(among.clone(), rounding_level(K.dtype, len(among)))

    if not continuous:
        embedding = discrete(K, masses, chosen)
    else:
        embedding = closed_form(measure, K.kernel, chosen) or sampled(
            K.kernel, draw_points(measure, samples, rng).to(K.device).to(K.dtype), chosen, L
        )
    weights = cast_like(cholesky_solve(L, embedding.means[:, None])[:, 0], points)
    return Quadrature(
        cast_like(chosen, points) if chosen.is_floating_point() else chosen,
        weights,
        None if continuous or indices is None else indices.to(points.device),
        K.bandwidth,
        _error=functools.partial(_worst_case, embedding, among, in_double(weights), eps(K.dtype)),
    )


@full_precision
@torch.no_grad()
def _worst_case(embedding: Embedding, among: Tensor, weights: Tensor, precision: float) -> float:
    """√(c - 2w'z + w'Kw), for the measure's energy c and its kernel means z at the nodes."""
    energy = embedding.energy()
    square = energy - float(weights @ (2 * embedding.means - among @ weights))
    rounding = 4 * precision * (abs(energy) + float(weights.square() @ among.diagonal()))
    return float((max(square, 0.0) + rounding) ** 0.5)
