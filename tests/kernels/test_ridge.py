import pytest
import sklearn.kernel_ridge
import torch
from torch.testing import assert_close

import torch_randnla as rla
from tests.kernels.oracles import AWKWARD, KERNELS, awkward, dense, points, relative_error
from torch_randnla.kernels import KernelRidge
from torch_randnla.kernels.landmarks import SAMPLINGS

SOLVERS = {
    "factored": {},
    "iterative": {"preconditioner_rank": 30},
    "uncached": {"preconditioner_rank": 30, "cache_bytes": 0},
}


def oracle(X, y, new, ridge, **kernel):
    K = dense(X, **kernel) + ridge * torch.eye(len(X), dtype=torch.float64)
    return dense(new, X, **kernel) @ torch.linalg.solve(K, y.double())


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("solver", ["factored", "iterative"])
def test_the_full_solution(name, solver):
    X, y, new = points(70, 4), points(70, 3, seed=1), points(9, 4, seed=2)
    model = KernelRidge(bandwidth=2.0, ridge=0.05, **SOLVERS[solver], **KERNELS[name]).fit(X, y)
    assert model.converged and model.error < 1e-10
    assert_close(model.predict(new), oracle(X, y, new, 0.05, bandwidth=2.0, **KERNELS[name]))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_agrees_with_scikit_learn_to_the_tolerance(solver, rtol, small_tiles):
    X, y = points(80, 5), points(80, 1, seed=1)[:, 0]
    peer = sklearn.kernel_ridge.KernelRidge(0.01, kernel="rbf", gamma=1 / 18).fit(X, y)
    model = KernelRidge(bandwidth=3.0, ridge=0.01, rtol=rtol, **SOLVERS[solver])
    difference = model.fit(X.numpy(), y.numpy())(X) - torch.from_numpy(peer.predict(X))
    assert difference.norm() <= rtol * y.norm()


def test_the_preconditioner_saves_iterations():
    X, y = points(600, 3), points(600, 1, seed=1)
    weak, strong = (
        KernelRidge(ridge=1e-3, rtol=1e-6, preconditioner_rank=rank).fit(X, y) for rank in (1, 150)
    )
    assert strong.iterations <= 5 and weak.iterations > 50


@pytest.mark.parametrize("limit, cache_bytes", [(100, 1 << 30), (6144, 1 << 20)])
def test_many_points_or_little_memory_never_form_the_matrix(limit, cache_bytes, monkeypatch):
    monkeypatch.setattr("torch_randnla.kernels.ridge._FACTORED_UP_TO", limit)
    monkeypatch.delattr("torch_randnla.kernels.matrix.KernelMatrix.to_dense")
    monkeypatch.delattr("torch_randnla.operators.entries.EntryOperator.to_dense")
    monkeypatch.delattr("torch_randnla.operators.base.LinearOperator.to_dense")
    X, y = points(500, 6, torch.float32), points(500, 2, torch.float32, seed=1)
    model = KernelRidge(bandwidth=3.0, ridge=0.1, cache_bytes=cache_bytes).fit(X, y)
    assert model.coefficients.dtype == torch.float32 and model.iterations < 20
    assert relative_error(model(X), oracle(X, y, X, 0.1, bandwidth=3.0)) < 1e-3


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_the_restricted_solution(sampling, ridge, small_tiles, monkeypatch):
    monkeypatch.setattr("torch_randnla.linalg.gram._WIDEST_PANEL", 8)
    X, y, new = points(200, 4), points(200, 2, seed=1), points(9, 4, seed=2)
    model = KernelRidge("laplace", 2.0, ridge, landmarks=20, sampling=sampling).fit(X, y)
    C, W, N = (dense(Z, model.centres, "laplace", 2.0) for Z in (X, model.centres, new))
    assert_close(model(new), N @ torch.linalg.solve(C.T @ C + ridge * W, C.T @ y))
    assert model.error == pytest.approx(1 - float((C @ W.inverse() * C).sum()) / 200)


EVERY = [*SOLVERS.values()][:2] + [{"landmarks": 120, "sampling": s} for s in SAMPLINGS]


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("arguments", EVERY, ids=str)
def test_awkward_data(kind, arguments):
    X, y = awkward(kind), points(120, 2, torch.float32, seed=1)
    predictions = KernelRidge(bandwidth=3.0, ridge=0.1, **arguments).fit(X, y)(X)
    assert predictions.dtype == torch.float32
    assert relative_error(predictions, oracle(X, y, X, 0.1, bandwidth=3.0)) < 1e-3


@pytest.mark.parametrize("arguments", EVERY, ids=str)
@pytest.mark.parametrize(
    ("shift", "ridge", "kernel"),
    [(0, 1e-6, {"bandwidth": 9.0}), (1e3, 1.0, {"kernel": "linear"})],
    ids=["tiny ridge", "linear and far"],
)
def test_what_float32_would_spoil_is_fitted_in_float64(shift, ridge, kernel, arguments):
    X = points(120, 3, torch.float32)
    y, X = X.sum(1).sin(), X + shift
    predictions = KernelRidge(ridge=ridge, **kernel, **arguments).fit(X, y)(X)
    assert predictions.dtype == torch.float32
    assert relative_error(predictions, oracle(X, y, X, ridge, **kernel)) < 1e-4


def test_no_ridge_interpolates():
    X, y = points(40, 3), points(40, 1)
    assert_close(KernelRidge("laplace", ridge=0).fit(X, y)(X), y)


@pytest.mark.parametrize("arguments", [{}, {"preconditioner_rank": 2}, {"landmarks": 1}], ids=str)
def test_degenerate_problems(arguments):
    one = KernelRidge(**arguments).fit(torch.ones(1, 2), torch.tensor([3.0]))
    assert_close(one(torch.ones(1, 2)), torch.tensor([1.5]))
    for X, y in ((torch.zeros(5, 2), torch.ones(5)), (torch.randn(5, 2), torch.zeros(5))):
        assert not KernelRidge("linear", **arguments).fit(X, y)(torch.ones(3, 2)).any()


@pytest.mark.parametrize("shape", [(), (1,), (2, 3)])
def test_predictions_are_shaped_like_targets(shape):
    X = points(10, 2)
    model = KernelRidge().fit(X, torch.randint(5, (10, *shape)))
    assert model(X.reshape(2, 5, 2)).shape == (2, 5, *shape)
    assert model(X[0]).shape == shape
    assert model(X[:0]).shape == (0, *shape)


def test_a_missed_tolerance_warns():
    model = KernelRidge(ridge=1e-4, preconditioner_rank=1, max_iterations=2)
    with pytest.warns(rla.ConvergenceWarning):
        model.fit(points(50, 3), points(50, 1, seed=1))
    assert model.converged is False and model.error > 1e-3


def test_bad_arguments():
    X = points(8, 2)
    with pytest.raises(ValueError, match="each of the 8 points"):
        KernelRidge().fit(X, X[:7])
    with pytest.raises(ValueError, match="y contains NaN"):
        KernelRidge().fit(X, X.log())
    with pytest.raises(ValueError, match="ridge must be finite and at least 0"):
        KernelRidge(ridge=-1)
    with pytest.raises(ValueError, match="landmarks is 9"):
        KernelRidge(landmarks=9).fit(X, X)
    with pytest.raises(ValueError, match="positive semidefinite"):
        KernelRidge(torch.cdist, ridge=0.1).fit(X, X)
