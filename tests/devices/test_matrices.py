"""The solvers, estimators and kernel methods on a device, and how often they wait for it."""

import warnings

import pytest
import torch

import torch_randnla as rla
from tests.devices.agreement import assert_agrees
from tests.devices.counts import counting

GENERATOR = torch.Generator().manual_seed(0)
TALL = torch.randn(400, 12, generator=GENERATOR)
TARGETS = torch.randn(400, generator=GENERATOR)
ROTATION = torch.linalg.qr(torch.randn(400, 400, generator=GENERATOR)).Q
DEFINITE = (ROTATION * (0.5 + 10 / torch.arange(1.0, 401) ** 2)) @ ROTATION.T
HARD = (ROTATION * torch.logspace(-4, 0, 400)) @ ROTATION.T


def fields(result, *names):
    return [getattr(result, name) for name in names]


def gradient(function, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(function(x).sum(), x)


def fitted(module, X, *targets):
    return module.to(X.device).fit(X[:60, :3], *(y[:60] for y in targets))(X[:5, :3])


K = rla.kernels
FEW = {"probes": 3, "seed": 0}
CALLS = {
    "solve": lambda A, X, b: rla.solve(A, b, [0.1, 1.0], seed=0).solution,
    "solve with a diagonal": lambda A, X, b: gradient(
        lambda d: rla.solve(A, b, rla.as_operator(d, diagonal=True), seed=0).solution, b.abs()
    ),
    **{
        f"lstsq {method}": lambda A, X, b, m=method: rla.lstsq(X, b, m, 0.1, seed=0).solution
        for method in ("direct", "cholesky", "spir", "fossils", "blendenpik", "iterative_sketching")
    },
    "lstsq sketch_and_solve": lambda A, X, b: rla.lstsq(X, b, "sketch_and_solve", seed=0).solution,
    **{
        f"lstsq {method}": lambda A, X, b, m=method: (
            rla.lstsq(X, X[:, 0], m, block_size=40, seed=0).solution
        )
        for method in ("kaczmarz", "weighted_sgd")
    },
    "lstsq wide": lambda A, X, b: rla.lstsq(X.T, b[:12], seed=0).solution,
    "lstsq deficient": lambda A, X, b: rla.lstsq(X.repeat(1, 2), b, "spir", seed=0).solution,
    "lstsq batch": lambda A, X, b: fields(
        rla.lstsq(X.view(10, 40, 12), b.view(10, 40)), "solution", "rank"
    ),
    "lsqr": lambda A, X, b: rla.lsqr(torch.cat((X, X[:, :1], 1e4 * A[:, :1]), 1), b).solution,
    "top_k_preconditioner": lambda A, X, b: rla.top_k_preconditioner(A, 3, seed=0) @ b,
    "qr": lambda A, X, b: [*rla.qr(X, seed=0), *rla.qr(X, pivot=True, seed=0)],
    "leverage_scores": lambda A, X, b: [
        rla.leverage_scores(X, method, seed=0) for method in ("exact", "fast")
    ],
    "sketched_inverse": lambda A, X, b: rla.sketched_inverse(X, sketch_size=100, seed=0),
    "eig_normal": lambda A, X, b: rla.eig_normal(X.T @ X, hermitian=True, seed=0)[0].sort().values,
    **{
        f"trace {method}": lambda A, X, b, m=method: fields(
            rla.trace(A, m, 12, seed=0), "value", "stderr"
        )
        for method in ("hutchinson", "hutch++", "nystrom++", "xtrace", "xnystrace")
    },
    "trace of a batch": lambda A, X, b: rla.trace(A.view(100, 40, 40)[:3], matvecs=8, seed=0).value,
    "divergence": lambda A, X, b: gradient(
        lambda x: rla.divergence(lambda x: (x @ A[:12, :12]).tanh(), x, 4, seed=0).value, X[:5]
    ),
    "laplacian": lambda A, X, b: (
        rla.laplacian(lambda x: x.logsumexp(1), X[:5], 6, method="xtrace", seed=0).value
    ),
    "diagonal": lambda A, X, b: [
        rla.diagonal(A, method, 12, seed=0).value for method in ("xdiag", "hutchinson")
    ],
    "norm": lambda A, X, b: [
        rla.norm(M, order, matvecs=40, seed=0).value
        for order in ("fro", "schatten4", 2)
        for M in (A, X)
    ],
    **{
        f"trace_function {method}": lambda A, X, b, m=method: (
            rla.trace_function(A, torch.log, m, **FEW).value
        )
        for method in ("lanczos", "chebyshev", "krylov_aware")
    },
    "logdet": lambda A, X, b: [
        *gradient(lambda d: rla.logdet(A, shift=d, **FEW).value, b.abs()),
        *gradient(lambda M: rla.logdet(M).value, A[:9, :9]),
        rla.logdet(A, rank=5, **FEW).value,
    ],
    "quadratic_form": lambda A, X, b: rla.quadratic_form(A, torch.log, b, X[:, 0]).value,
    "apply_function": lambda A, X, b: [
        rla.apply_function(A, torch.sqrt, b, method=method) for method in ("lanczos", "chebyshev")
    ],
    "spectral_density": lambda A, X, b: [
        [density(b[:5].abs(), bandwidth=0.3), density.count(2, 20).value]
        for density in (rla.spectral_density(A, 2, 8, 0, method=m) for m in ("lanczos", "kpm"))
    ],
    "spectral_projector": lambda A, X, b: rla.spectral_projector(A, 6, 15) @ b,
    "eigsh": lambda A, X, b: [
        rla.eigsh(A, 2, seed=0).eigenvalues,
        rla.eigsh(A, 2, seed=0, block_size=1).eigenvalues,
        rla.eigsh(A, 1, seed=0, method="power").eigenvalues,
        rla.eigsh(A[:9, :9], 2).eigenvalues,
    ],
    "lanczos": lambda A, X, b: [
        rla.lanczos(A, b, 4).T,
        torch.linalg.eigvalsh(rla.lanczos(A, X[:, :2], 3, block=True).T),
    ],
    "lanczos that ends": lambda A, X, b: fields(
        rla.lanczos((torch.arange(400, device=b.device) % 3 * 1.0).diag(), b, 20), "T", "steps"
    ),
    "arnoldi": lambda A, X, b: rla.arnoldi(A.triu(), b, 4),
    "sampled_matmul": lambda A, X, b: rla.sampled_matmul(X.T, X, 50, seed=0).value,
    "KernelMatrix": lambda A, X, b: [
        K.KernelMatrix(X, name) @ b for name in ("gaussian", "matern")
    ],
    "RandomFeatures": lambda A, X, b: fitted(K.RandomFeatures(3, 16, seed=0), X),
    "NystromFeatures": lambda A, X, b: [
        fitted(K.NystromFeatures(6, sampling=sampling, seed=0), X)
        for sampling in ("rpcholesky", "leverage")
    ],
    "KernelRidge": lambda A, X, b: [
        fitted(K.KernelRidge(seed=0, **options), X, b)
        for options in ({}, {"landmarks": 8}, {"preconditioner_rank": 8}, {"ridge": 1e-2})
    ],
    **{
        f"KernelPCA {method}": lambda A, X, b, m=method: fitted(
            K.KernelPCA(2, method=m, features=None if m == "exact" else 16, seed=0), X
        )
        for method in ("exact", "nystrom", "random_features", "streaming")
    },
    "ridge_leverage_scores": lambda A, X, b: K.ridge_leverage_scores(
        K.KernelMatrix(X[:60]), 1.0, seed=0
    ),
    "quadrature": lambda A, X, b: [
        K.quadrature(X[:60, :2], 5, seed=0),
        K.quadrature(X[:60, :2], 5, lambda x, y: (-torch.cdist(x, y)).exp(), seed=0),
        K.quadrature(torch.distributions.Normal(b[0], 1), 4, "matern", samples=64, seed=0),
    ],
    "a fit in float64": lambda A, X, b: [
        fitted(K.KernelRidge(ridge=1e-6, seed=0), X, b),
        fitted(K.KernelPCA(2, bandwidth=100.0, seed=0), X),
        K.KernelRidge(ridge=1e-6).fit(TALL[:30], TARGETS[:30]).to(b.device)(X[:5]),
    ],
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_agrees_with_the_cpu(name, dense_device, tf32):
    def call(device):
        return CALLS[name](DEFINITE.to(device), TALL.to(device), TARGETS.to(device))

    assert_agrees(call, dense_device, rtol=3e-3)


ITERATIONS = {
    "cg": lambda A, b, k: rla.cg(A, b, max_iterations=k),
    "preconditioned cg": lambda A, b, k: rla.cg(A, b, preconditioner=A, max_iterations=k),
    "lsqr": lambda A, b, k: rla.lsqr(A, b, max_iterations=k),
    "lanczos": lambda A, b, k: rla.lanczos(A, b, k),
    "block lanczos": lambda A, b, k: rla.lanczos(A, A[:, :3], k, block=True),
    "arnoldi": lambda A, b, k: rla.arnoldi(A, b, k),
    "eigsh": lambda A, b, k: rla.eigsh(A, 3, "smallest", 0, max_iterations=k),
    "power": lambda A, b, k: rla.eigsh(A, 3, seed=0, method="power", max_iterations=k),
    "spectral norm": lambda A, b, k: rla.norm(1 - A, 2, matvecs=4 * k, rtol=1e-9, seed=0),
    "chebyshev": lambda A, b, k: rla.spectral_density(A, 2, k, 0, method="kpm"),
    "logdet": lambda A, b, k: rla.logdet(A, 3, max_steps=k, rtol=1e-6, seed=0),
}


@pytest.mark.parametrize("name", ITERATIONS)
def test_an_iteration_waits_at_most_twice(name, gpu):
    A, b, totals = HARD.to(gpu), TARGETS.to(gpu), []
    for iterations in (8, 24):
        with warnings.catch_warnings(), counting() as counts:
            warnings.simplefilter("ignore", rla.ConvergenceWarning)
            ITERATIONS[name](A, b, iterations)
        totals.append(counts.syncs.total())
    assert totals[1] - totals[0] <= 2 * 16, counts.syncs


def test_a_default_density_waits_at_most_forty_times(gpu):
    A = HARD.to(gpu)
    with counting() as counts:
        rla.spectral_density(A, seed=0)
    assert counts.syncs.total() <= 40, counts.syncs


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_a_batch_of_small_systems_does_not_wait_for_each(gpu, ridge):
    A, b = TALL[:, :2].reshape(40, 10, 2).to(gpu), TARGETS.view(40, 10).to(gpu)
    with counting() as counts:
        rla.lstsq(A, b, ridge=ridge)
    assert counts.syncs.total() <= 4, counts.syncs


@pytest.mark.parametrize("name", ["cg", "lsqr", "lanczos", "arnoldi", "eigsh", "chebyshev"])
def test_a_late_nan_is_still_refused(name, gpu):
    A, calls = HARD.to(gpu), []

    def multiply(X):
        calls.append(None)
        return A @ X * (torch.nan if len(calls) > 5 else 1.0)

    operator = rla.as_operator(multiply, A.shape, hermitian=True, device=gpu)
    with pytest.raises(ValueError, match="NaN or Inf"):
        ITERATIONS[name](operator, TARGETS.to(gpu), 24)
