"""Absurd sizes are refused before anything is allocated, and masked arrays before they are read."""

import warnings

import numpy as np
import pytest
import torch

import torch_randnla as rla

N = 10**13  # One vector of this length is 36 TiB.
HUGE = rla.as_operator(lambda X: X, (N, N), hermitian=True)
TALL = rla.as_operator(lambda X: X[:1].expand(N, -1), (N, 3), lambda Y: Y[:3])
WIDE = rla.as_operator(lambda X: X[:3], (3, N), lambda Y: Y[:1].expand(N, -1))
LARGE = rla.as_operator(lambda X: X, (10**7, 10**7), hermitian=True)
EYE, S, K = torch.eye(300), rla.sketch, rla.kernels

ANY_SHAPE = {
    "norm": rla.norm,
    "norm 2": lambda A: rla.norm(A, 2),
    "svd": lambda A: rla.svd(A, 2),
    "svd to a tolerance": lambda A: rla.svd(A, tol=0.1),
    "rangefinder": lambda A: rla.rangefinder(A, 2),
    "pca": lambda A: rla.pca(A, 2),
    "qr": rla.qr,
    "pivoted_qr": lambda A: rla.pivoted_qr(A, 2),
    "interpolative": lambda A: rla.interpolative(A, 2),
    "cur": lambda A: rla.cur(A, 2),
    "select_columns": lambda A: rla.select_columns(A, 2),
    "leverage_scores": rla.leverage_scores,
    "coherence": lambda A: rla.coherence(A, "fast"),
    "sketched_inverse": lambda A: rla.sketched_inverse(A, ridge=1.0),
    "top_k_preconditioner": lambda A: rla.top_k_preconditioner(A, 2),
    "lstsq": lambda A: rla.lstsq(A, torch.ones(1).expand(A.shape[0])),
    "lsqr": lambda A: rla.lsqr(A, torch.ones(1).expand(A.shape[0])),
}
SQUARE = {
    "trace": lambda A: rla.trace(A, "hutchinson"),
    "diagonal": rla.diagonal,
    "logdet": rla.logdet,
    "trace_function": lambda A: rla.trace_function(A, torch.exp),
    "spectral_density": rla.spectral_density,
    "spectral_projector": lambda A: rla.spectral_projector(A, 0, 1),
    "eigsh": lambda A: rla.eigsh(A, 1),
    "nystrom": lambda A: rla.nystrom(A, 2),
    "pivoted_cholesky": lambda A: rla.pivoted_cholesky(A, 2),
    "NystromPreconditioner": rla.NystromPreconditioner,
    "eig_normal": rla.eig_normal,
    "solve": lambda A: rla.solve(A, torch.ones(1).expand(A.shape[0])),
    "lanczos": lambda A: rla.lanczos(A, torch.ones(1).expand(A.shape[0]), 2),
}
ARGUMENTS = {
    "trace": lambda: rla.trace(LARGE, matvecs=10**6),
    "nystrom": lambda: rla.nystrom(LARGE, 10**6),
    "logdet rank": lambda: rla.logdet(LARGE, rank=10**6),
    "logdet made dense": lambda: rla.logdet(LARGE, probes=N),
    "apply_function": lambda: rla.apply_function(
        EYE, torch.exp, EYE[0], steps=N, method="chebyshev"
    ),
    "krylov_aware": lambda: rla.trace_function(LARGE, torch.exp, "krylov_aware", block_size=10**5),
    "spectral_density": lambda: rla.spectral_density(EYE, steps=N),
    "spectral_projector": lambda: rla.spectral_projector(EYE, 0, 2, points=N),
    "lanczos": lambda: rla.lanczos(EYE, EYE[0], N, reorthogonalize=False),
    "block_size": lambda: rla.lstsq(EYE, EYE[0], "kaczmarz", block_size=N),
    "shifts": lambda: rla.solve(LARGE, torch.ones(10**7), torch.ones(10**6)),
    "product": lambda: TALL @ torch.ones(3),
    "to_dense": LARGE.to_dense,
    "StreamingSVD": lambda: rla.StreamingSVD((10**9, 10**9), 10**4),
    "StreamingNystrom": lambda: rla.StreamingNystrom(10**9, 10**4),
    "RandomFeatures": lambda: K.RandomFeatures(3, N, method="structured"),
    "KernelPCA": lambda: K.KernelPCA(2, method="streaming", features=N).fit(EYE),
    "quadrature": lambda: K.quadrature(torch.distributions.Normal(0.0, 1.0), N),
    "dense sketch": lambda: S.Gaussian(10**7, 10**7).to_dense(),
    "sketch": lambda: S.SparseSign(3, 10**8)(torch.ones(10**6, 3)),
    "transposed sketch": lambda: S.SRHT(2**30, 3).T @ torch.ones(3, 10**5),
    "sketch of an operator": lambda: S.SparseSign(10**7, 10**6) @ LARGE,
    "sparse_sign": lambda: S.sparse_sign(torch.ones(10**6, 3), 10**8),
}


@pytest.mark.parametrize("name", [*ANY_SHAPE, *SQUARE])
def test_an_absurd_matrix_is_refused(name):
    for A in (HUGE, TALL, WIDE) if name in ANY_SHAPE else (HUGE,):
        with pytest.raises(ValueError, match="GiB"):
            (ANY_SHAPE | SQUARE)[name](A)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_an_absurd_argument_is_refused(name):
    with pytest.raises(ValueError, match="GiB"):
        ARGUMENTS[name]()


MASKED = np.ma.masked_equal(np.eye(6) + 1, 1)
READERS = {
    "right-hand side": lambda A: rla.lstsq(np.eye(6), A[0]),
    "product": lambda A: rla.as_operator(np.eye(6)) @ A,
    "shift": lambda A: rla.logdet(np.eye(6), shift=A[0]),
    "shifts": lambda A: rla.solve(np.eye(6), np.ones(6), A[0, :3]),
    "batch": lambda A: rla.trace(A[None]),
    "sketch": lambda A: S.SparseSign(6, 3) @ A,
    "stream": lambda A: rla.StreamingSVD((6, 6), 1).update(A),
    "kernel": lambda A: K.KernelRidge().fit(A, np.ones(6)),
    "sampled_matmul": lambda A: rla.sampled_matmul(A, A),
    "density": lambda A: rla.spectral_density(np.eye(6))(A[0]),
}


@pytest.mark.parametrize("name", [*ANY_SHAPE, *SQUARE, *READERS])
def test_masked_entries_are_refused(name):
    with pytest.raises(ValueError, match="masked entries"):
        (ANY_SHAPE | SQUARE | READERS)[name](MASKED)


def test_a_mask_that_hides_nothing_is_no_obstacle():
    assert rla.trace(np.ma.masked_invalid(np.eye(3))).value == 3


def test_converting_an_input_leaves_the_warning_filters_alone(monkeypatch):
    frozen = np.eye(3)
    frozen.flags.writeable = False
    rla.trace(frozen)
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        assert rla.trace(frozen).value == rla.trace(torch.eye(3).to_sparse()).value == 3


def test_a_failure_to_allocate_is_not_taken_for_a_function_without_derivative():
    def exp(x):
        if x.requires_grad:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return x.exp()

    with pytest.raises(torch.OutOfMemoryError):
        rla.trace_function(torch.eye(3, requires_grad=True), exp)
