"""An unbiased sparse estimate of a matrix from a sample of its entries."""

from collections.abc import Iterator
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.core.blocks import SHARED_CACHE
from torch_randnla.core.checks import check_choice
from torch_randnla.core.precision import (
    cast_like,
    double_device,
    full_precision,
    in_double,
    to_device,
)
from torch_randnla.core.random import Seed, Stream
from torch_randnla.estimators.sampled.sample_counts import bernstein_samples
from torch_randnla.estimators.sampled.sampled_matrix import (
    SampledMatrix,
    checked_budget,
    sampled,
    spectral_norm,
    stored_matrix,
    tensor_of,
)
from torch_randnla.linalg.norms import nonzero_or_one
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.operators.convert import MatrixLike


class _Entries:
    """The entries of a matrix in blocks, with sizes relative to ‖A‖_F."""

    def __init__(self, A: MatrixAccess) -> None:
        self.A, self.tensor, self.norm = A, tensor_of(A), A.norm or 1.0
        totals = [(float(x.sum()), int(x.count_nonzero())) for _, _, x in self.blocks()]
        self.absolute_sum, self.nonzeros = (sum(column) for column in zip(*totals, strict=True))

    def blocks(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The position of a block's first entry, its entries, and their sizes."""
        n = self.A.shape[1]
        if self.tensor.is_sparse:
            parts = self.tensor.values().split(SHARED_CACHE)
        else:
            parts = self.tensor.split(max(1, SHARED_CACHE // n))
        start = 0
        for part in parts:
            values = part.flatten().to(self.A.dtype)
            yield start, values, in_double(values.abs()) / self.norm
            start += len(values)

    def indices(self, positions: Tensor) -> Tensor:
        if self.tensor.is_sparse:
            return self.tensor.indices()[:, positions]
        return torch.stack((positions // self.A.shape[1], positions % self.A.shape[1]))

    def probabilities(self, sizes: Tensor, method: str) -> Tensor:
        if method == "uniform":
            return (sizes > 0).double() / self.nonzeros
        return (sizes.square() + sizes / self.absolute_sum) / 2

    def moments(self, method: str, by_line: bool) -> tuple[Tensor, float, float, float]:
        """Each block's probability; and of one draw X: E‖X‖_F², Bernstein's variance, max ‖X‖."""
        device = double_device(self.A.device)
        lines = [torch.zeros(n, dtype=torch.float64, device=device) for n in self.A.shape]
        masses, total, bound = [], 0.0, 0.0
        for start, _, sizes in self.blocks():
            p = self.probabilities(sizes, method)
            draws = sizes / nonzero_or_one(p)
            masses.append(p.sum())
            total, bound = total + float(draws @ sizes), max(bound, float(draws.max()))
            if by_line:
                where = self.indices(torch.arange(start, start + len(p), device=p.device))
                for line, index in zip(lines, where, strict=True):
                    line.index_add_(0, index.to(device), draws * sizes)
        return torch.stack(masses), total, max(float(line.max()) for line in lines), bound


@full_precision
@torch.no_grad()
def sparsify(
    A: MatrixLike,
    nnz: int | None = None,
    *,
    rtol: float | None = None,
    failure: float = 0.05,
    method: Literal["hybrid", "uniform"] = "hybrid",
    seed: Seed = None,
) -> SampledMatrix:
    """An unbiased sparse estimate of a matrix, from a sample of its entries. Not differentiable.

    Args:
        A: A dense or sparse matrix.
        nnz: The number of draws, and so the most nonzeros. If A has no more, it is kept whole.
            Default: as many as ``rtol`` needs.
        rtol: In place of ``nnz``, take as many as the matrix Bernstein inequality needs for a
            spectral error of at most rtol·‖A‖. Default: 0.1.
        failure: The accepted chance of missing ``rtol``. Default: 0.05.
        method: "hybrid" draws half by magnitude and half by its square (Kundu and Drineas, 2014).
            "uniform" draws among the nonzeros blindly (Achlioptas and McSherry, 2007). Default:
            ``"hybrid"``.
        seed: The source of randomness. Default: drawn from torch's global generator.

    Returns:
        The estimate as a sparse COO tensor in ``.value``, with its exact expected ``.error``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> sparse = rla.sparsify(torch.ones(100, 100), 50, seed=0).value
        >>> len(sparse.values()) <= 50, round(sparse.sum().item())
        (True, 10000)
    """
    check_choice("method", method, ("hybrid", "uniform"))
    nnz, rtol, failure = checked_budget("nnz", nnz, rtol, failure)
    target = stored_matrix("A", A, Stream(seed))
    entries, rng = _Entries(target), target.rng
    if entries.nonzeros > (nnz or 0):
        masses, moment, variance, bound = entries.moments(method, by_line=nnz is None)
        if nnz is None:
            allowed = rtol * spectral_norm(target) / entries.norm
            nnz = bernstein_samples(target.shape, variance, bound, allowed, failure=failure)
    if nnz is None or nnz >= entries.nonzeros:
        whole = entries.tensor.to(target.dtype, copy=True).to_sparse()
        return sampled(whole, 0.0, int(entries.nonzeros))

    quotas = rng.choice(masses, nnz).bincount(minlength=len(masses)).tolist()
    positions, kept = [], []
    for (start, values, sizes), quota in zip(entries.blocks(), quotas, strict=True):
        p = entries.probabilities(sizes, method)
        drawn, counts = rng.choice(p, quota).unique(return_counts=True)
        weights, drawn = (
            cast_like(counts / (nnz * p[drawn]), values),
            to_device(drawn, values.device),
        )
        positions.append(start + drawn)
        kept.append(values[drawn] * weights)
    index = entries.indices(torch.cat(positions))
    value = torch.sparse_coo_tensor(index, torch.cat(kept), target.shape, check_invariants=True)
    return sampled(value.coalesce(), entries.norm * (max(moment - 1, 0) / nnz) ** 0.5, nnz)
