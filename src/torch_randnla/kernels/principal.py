"""The principal components of a kernel matrix, of landmarks' features and of a scatter matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like, double_device, eps, in_double
from torch_randnla.core.random import Stream
from torch_randnla.estimators.spectral.eigsh import eigsh
from torch_randnla.kernels.dense import Scatter
from torch_randnla.kernels.functions import Kernel
from torch_randnla.kernels.landmarks import Landmarks, trace
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.linalg.basis import orthonormalize
from torch_randnla.linalg.gram import mirrored
from torch_randnla.lowrank.nystrom import nystrom_from_sketch
from torch_randnla.operators.convert import as_operator

_SAMPLE = 128  # Enough points to show the size of the kernel's values.
# If centring leaves less than this share of the trace, float32 keeps too few digits of the rest.
_LEAST_CENTRED = 0.01


class Components(NamedTuple):
    """Scores are ``v @ coefficients - offset``, for a point's kernel values or features v."""

    eigenvalues: Tensor
    coefficients: Tensor
    offset: Tensor
    scatter_trace: float
    converged: bool


def frame(kernel: Kernel, X: Tensor) -> tuple[Tensor | None, torch.dtype]:
    """An origin and a precision in which centring does not cancel the digits that matter."""
    if kernel.name == "linear":
        return X.mean(0), X.dtype
    sample = kernel.widened(X[:: -(-len(X) // _SAMPLE)])
    if sample.dtype == X.dtype:
        return None, X.dtype
    K = kernel(sample, sample)
    cancels = K.mean() > (1 - _LEAST_CENTRED) * K.diagonal().mean()
    return None, sample.dtype if cancels else X.dtype


def sketching_matrix(rows: int, columns: int, device: torch.device, rng: Stream) -> Tensor:
    like = torch.empty(0, dtype=torch.float64, device=double_device(device))
    return orthonormalize(rng.normal((rows, columns), like)).float()


def _leading(values: Tensor, vectors: Tensor, rank: int, noise: float) -> tuple[Tensor, Tensor]:
    """``rank`` pairs, zero at or below the noise, each vector with its largest entry positive."""
    values, vectors = values[:rank], vectors[:, :rank]
    real, missing = values > noise, (0, rank - len(values))
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    pad = torch.nn.functional.pad
    return pad(torch.where(real, values, 0), missing), pad(vectors * signs * real, missing)


def of_matrix(
    K: KernelMatrix, rank: int, rtol: float | None, rng: Stream, progress: bool | None
) -> Components:
    """From the eigenpairs (μ, v) of HKH, where H subtracts the mean: the coefficients are v/√μ."""

    def centred(V: Tensor) -> Tensor:
        W = K @ (V - V.mean(0))
        return W - W.mean(0)

    A = as_operator(centred, K.shape, hermitian=True, dtype=K.dtype, device=K.device)
    n, total = K.shape[0], trace(K)
    noise = eps(K.dtype) * abs(total)
    pairs = eigsh(A, rank, seed=rng.next_seed(), rtol=rtol, atol=noise / 4, progress=progress)
    values, vectors = _leading(pairs.eigenvalues, pairs.eigenvectors, rank, 2 * noise)
    # Coefficients that sum to zero cancel the terms of the centring that depend on the new point.
    coefficients = (vectors - vectors.mean(0)) / torch.where(values > 0, values, 1).sqrt()
    means = in_double(K @ vectors.new_ones(n)) / n
    offset = cast_like(means @ in_double(coefficients), K)
    scatter_trace = max(total - float(means.sum()), 0.0)
    return Components(values, coefficients, offset, scatter_trace, pairs.converged)


def of_scatter(
    scatter: Scatter, rank: int, dtype: torch.dtype, rtol: float | None, rng: Stream
) -> Components:
    """From the eigenpairs of the scatter matrix of features in ``dtype``, or of its sketch."""
    # The second term is the scatter that rounding alone gives to identical features.
    squares = scatter.count * float(scatter.mean.square().sum())
    noise, converged = 2 * eps(dtype) * scatter.trace + (10 * eps(dtype)) ** 2 * squares, True
    if scatter.test is None:
        A = as_operator(mirrored(scatter.matrix), hermitian=True)
        k = min(rank, A.shape[0])
        values, vectors = pairs = eigsh(A, k, seed=rng.next_seed(), rtol=rtol, atol=noise / 8)
        converged = pairs.converged
    else:
        vectors, values = nystrom_from_sketch(scatter.test, scatter.matrix, precision=eps(dtype))
    values, vectors = _leading(values, vectors, rank, noise)
    offset = scatter.mean @ vectors
    return Components(
        values.to(dtype), vectors.to(dtype), offset.to(dtype), scatter.trace, converged
    )


def of_landmarks(
    landmarks: Landmarks, rank: int, rtol: float | None, rng: Stream, progress: bool | None
) -> Components:
    K = landmarks.K
    scatter = Scatter.empty(len(landmarks.indices), K.device)
    for _, block in landmarks.blocks(progress):
        scatter = scatter.absorb(block)
    found = of_scatter(scatter, rank, K.dtype, rtol, rng)
    # What the landmarks miss is variance too, so that the ratios are shares of the whole.
    whole = max(trace(K) - scatter.count * float(scatter.mean.square().sum()), scatter.trace)
    coefficients = landmarks.unwhitened(found.coefficients)
    return found._replace(coefficients=coefficients, scatter_trace=whole)
