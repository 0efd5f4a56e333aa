import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from torch import nn
from torch.testing import assert_close

import torch_randnla as rla
from tests.optim.problems import converge, flat, mse, regression, ridge_solution, train
from torch_randnla.optim import NewtonSketch, NystromNewton
from torch_randnla.optim.newton.systems import GramSystem

FAMILIES = ["sparse_sign", "srht", "srft", "gaussian", "rademacher", "count_sketch", "fjlt"]


def logistic_problem(rows=3000, columns=12):
    X = torch.randn(rows, columns, dtype=torch.float64) * torch.logspace(0, -2, columns)
    # A few rows alone decide the last weight.
    X[5:, -1], X[:5, -1] = 0, 3
    return X, torch.bernoulli((2 * X[:, 0] - X[:, 1]).sigmoid())


def logistic_solution(X, y, ridge):
    options = {"fit_intercept": False, "solver": "newton-cholesky", "tol": 1e-12}
    fit = LogisticRegression(C=1 / (ridge * len(X)), **options).fit(X, y)
    return torch.from_numpy(fit.coef_)


@pytest.mark.parametrize("cg_steps", [0, 20])
@pytest.mark.parametrize("sketch", [*FAMILIES, "row_sampling", "less", "instance"])
def test_every_family_finds_the_logistic_minimum(sketch, cg_steps):
    X, y = logistic_problem(1000)
    w = torch.zeros(12, dtype=X.dtype, requires_grad=True)
    given = rla.sketch.SparseSign(len(X), 200, nnz=2, seed=7) if sketch == "instance" else sketch
    optimizer = NewtonSketch([w], 1e-5, sketch=given, cg_steps=cg_steps, seed=0)
    converge(optimizer, lambda: F.binary_cross_entropy_with_logits(X @ w, y), 30 - cg_steps)
    assert_close(w, logistic_solution(X, y, 1e-5)[0], atol=1e-5, rtol=0)
    assert sketch != "instance" or given.seed == 7


def test_softmax_regression_with_the_penalty_in_the_loss():
    X, y = (torch.from_numpy(a[:500]) for a in load_digits(return_X_y=True))
    model = nn.Linear(64, 10).double()

    def loss():
        return F.cross_entropy(model(X), y) + 0.01 / 2 * model.weight.square().sum()

    losses = converge(NewtonSketch(model.parameters()), loss, 25)
    assert losses == sorted(losses, reverse=True)
    fit = LogisticRegression(C=1 / (0.01 * len(X)), solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert_close(model.weight, torch.from_numpy(fit.coef_), atol=1e-6, rtol=0)


def test_poisson_regression():
    X, _ = regression(2000)
    counts = torch.poisson((3 + X[:, 0]).exp())
    model = nn.Linear(4, 1).double()
    optimizer = NewtonSketch(model.parameters())
    converge(optimizer, lambda: F.poisson_nll_loss(model(X)[:, 0], counts), 15)
    fit = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, counts)
    assert_close(flat(model), torch.tensor([*fit.coef_, fit.intercept_]))


@pytest.mark.parametrize("make", [NewtonSketch, NystromNewton])
@pytest.mark.parametrize("scale", [1, 100])
def test_badly_scaled_features_need_no_tuning(make, scale):
    X, y = (torch.from_numpy(a).double() for a in load_breast_cancer(return_X_y=True))
    X, w = scale * X, torch.zeros(30, dtype=torch.float64, requires_grad=True)

    def loss(w=w):
        return F.binary_cross_entropy_with_logits(X @ w, y) + 1e-3 / 2 * w @ w

    converge(make([w]), loss)
    assert loss() < loss(logistic_solution(X, y, 1e-3)[0]) + 1e-11


@pytest.mark.parametrize("make", [NewtonSketch, NystromNewton])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_separable_classes(make, dtype):
    X, _ = regression(dtype=dtype)
    y, model = (X[:, 0] > 0).long(), nn.Linear(4, 2).to(dtype)
    losses = train(make(model.parameters()), lambda: F.cross_entropy(model(X), y), 40)
    assert losses[-1] < 1e-6
    assert flat(model).isfinite().all()


@pytest.mark.parametrize("sketch_size", [None, 30])
def test_more_parameters_than_rows(sketch_size):
    X = torch.randn(400, 300, dtype=torch.float64) * torch.logspace(0, -8, 300)
    y, model = X[:, :2] + 0.1 * torch.randn(400, 2), nn.Linear(300, 2).double()
    optimizer = NewtonSketch(model.parameters(), 1e-3, sketch_size=sketch_size)
    converge(optimizer, mse(model, X, y), 30)
    assert_close(flat(model), ridge_solution(X, y, 1e-3), atol=1e-6, rtol=0)
    assert optimizer.sketch_size == sketch_size or optimizer.sketch_size < 602


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
@pytest.mark.parametrize("uniform", [False, True])
def test_the_primal_and_the_dual_form_are_the_same_inverse(shape, uniform):
    Y, D = torch.randn(shape).double(), torch.rand(() if uniform else shape[1]).double()
    identity = torch.eye(shape[1]).double()
    assert_close(GramSystem(Y).inverse(D, 1.5)(identity), (1.5 * Y.T @ Y + D * identity).inverse())


def test_without_a_sketch_one_step_solves_least_squares():
    (X, y), model = regression(50), nn.Linear(4, 2).double()
    NewtonSketch(model.parameters(), 0.1, damping=0.0, cg_steps=0).step(mse(model, X, y))
    assert_close(flat(model), ridge_solution(X, y, 0.1))


def test_the_sketched_step_is_nearly_unbiased():
    X, y = regression(200, 20, 1)
    newton = torch.linalg.lstsq(X, y).solution
    lengths = []
    for seed in range(60):
        w = torch.zeros(20, 1, dtype=X.dtype, requires_grad=True)
        options = {"sketch": "gaussian", "sketch_size": 50, "cg_steps": 0, "damping": 0.0}
        NewtonSketch([w], lr=0.01, seed=seed, **options).step(lambda w=w: F.mse_loss(X @ w, y))
        lengths.append(
            float((X @ w.detach()).T @ (X @ newton) / (X @ newton).square().sum()) / 0.01
        )
    # Uncorrected, the mean is 50/29. One draw has a standard deviation of 0.28.
    assert abs(sum(lengths) / len(lengths) - 30 / 29) < 4 * 0.28 / 60**0.5


def test_the_size_follows_the_effective_dimension():
    X, y = regression(3000, 100, 1)
    X = X * torch.logspace(0, -2, 100)
    sizes = {}
    for ridge in (1.0, 1e-6):
        model = nn.Linear(100, 1).double()
        optimizer, sizes[ridge] = NewtonSketch(model.parameters(), ridge), []
        for _ in range(5):
            optimizer.step(mse(model, X, y))
            sizes[ridge].append(optimizer.sketch_size)
        assert sizes[ridge] == sorted(sizes[ridge])
    assert sizes[1.0][-1] == 128
    assert 300 < sizes[1e-6][-1] < 1000


def test_a_convolutional_network_learns():
    X, y = (torch.from_numpy(a[:200]) for a in load_digits(return_X_y=True))
    images = X.float().view(-1, 1, 8, 8) / 16
    layers = nn.Conv2d(1, 3, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(27, 10)
    model = nn.Sequential(*layers, nn.LogSoftmax(1))
    losses = train(NewtonSketch(model.parameters()), lambda: F.nll_loss(model(images), y), 12)
    assert losses[-1] < 0.02


def test_sparse_features():
    X, y = logistic_problem(500)
    w = torch.zeros(12, 1, dtype=X.dtype, requires_grad=True)
    sparse = X.to_sparse()
    optimizer = NewtonSketch([w], 1e-3)
    converge(optimizer, lambda: F.binary_cross_entropy_with_logits((sparse @ w)[:, 0], y))
    assert_close(w.T, logistic_solution(X, y, 1e-3), atol=1e-6, rtol=0)


@pytest.mark.parametrize("loss", [F.l1_loss, lambda z, y: (z - y).square().log1p().mean()])
def test_another_loss_names_the_optimizer_for_it(loss):
    (X, y), model = regression(), nn.Linear(4, 2).double()
    before, optimizer = flat(model), NewtonSketch(model.parameters())
    with pytest.raises(ValueError, match="Use NystromNewton"):
        optimizer.step(lambda: loss(model(X), y) + model.weight.square().sum())
    assert torch.equal(flat(model), before)


def test_bad_options_are_refused():
    params = [torch.zeros(2, requires_grad=True)]
    for name, value in {"sketch": "dense", "sketch_size": 0, "cg_steps": -1, "damping": -1}.items():
        with pytest.raises(ValueError, match=name):
            NewtonSketch(params, **{name: value})
    with pytest.raises(ValueError, match="LevenbergMarquardt"):
        NewtonSketch(params).step(lambda: params[0] - 1)
