"""The Kronecker-factored operator, against the dense Gauss-Newton matrix."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_randnla as rla
from tests.curvature import oracle, zoo

MODELS = [
    "smooth",
    "convolutions",
    "smooth_convolutions",
    "layer_called_twice",
    "tied_embedding",
    "sparse_embedding",
    "cross_attention",
    "experts_in_a_loop",
    "stacked_experts_with_a_capacity",
    "merged_adapter_and_weight_on_the_left",
    "weight_norm",
]


def dense_curvature(model, x, y, criterion):
    return oracle.dense_gauss_newton(model, x, lambda f: criterion(f, y))


def by_parameter(K, values):
    sizes = torch.tensor([p.numel() for p in K.parameters.values()])
    return values.repeat_interleave(sizes)


def assert_fitted(K, G, tolerance=1e-9):
    """Whatever its eigenvectors, the eigenvalues are G's mean curvature on each eigenspace.

    Then tr(f(K)G) = tr(f(K)K) for every f, and each layer has its true trace.
    """
    dense = K.to_dense()
    assert_close(dense, dense.T)
    eye = torch.eye(len(G), dtype=G.dtype)
    for f in (eye, dense, torch.linalg.inv(dense + dense.diagonal().mean() * eye)):
        assert float((f * dense).sum()) == pytest.approx(float((f * G).sum()), rel=tolerance)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("rank", [None, 2])
def test_the_eigenvalues_are_the_true_curvature_along_the_eigenvectors(name, rank):
    model, (x, y), criterion = zoo.CASES[name]()
    G = dense_curvature(model, x, y, criterion)
    # The last batch is a single example.
    K = rla.KroneckerFactored(model, [(x[:5], y[:5]), (x[5:], y[5:])], criterion, rank, seed=0)
    assert_fitted(K, G)


def test_a_multilayer_perceptron_against_the_definition():
    model, (_, _), criterion = zoo.CASES["smooth"]()
    x, y = torch.randn(20, 4, dtype=torch.float64), torch.randint(3, (20,))
    G = dense_curvature(model, x, y, criterion)
    K = rla.KroneckerFactored(model, iter([(x[:8], y[:8]), (x[8:], y[8:])]), criterion)
    expected, start = torch.zeros_like(G), 0
    for layer, inputs in ((model[0], x), (model[2], model[:2](x).detach())):
        m, n = layer.weight.shape
        places = start + torch.cat(
            (torch.arange(m * n).view(m, n), m * n + torch.arange(m)[:, None]), 1
        )
        a, flat = F.pad(inputs, (0, 1), value=1.0), places.flatten()
        # The block of the bias is the covariance of the gradients at the layer's output.
        factors = G[places[:, -1]][:, places[:, -1]], a.T @ a
        Q = torch.kron(*(torch.linalg.eigh(S).eigenvectors.contiguous() for S in factors))
        expected[flat[:, None], flat] = Q * (Q.T @ G[flat][:, flat] @ Q).diagonal() @ Q.T
        start += m * n + m
    assert_close(K.to_dense(), expected)


@pytest.mark.parametrize("rank", [None, 4])
def test_one_linear_layer_under_squared_error_is_exact(rank):
    # The inputs span three directions, so that a sketch of the factor loses nothing.
    x = torch.randn(30, 3, dtype=torch.float64) @ torch.randn(3, 40, dtype=torch.float64)
    model, y = nn.Linear(40, 2).double(), torch.randn(30, 2, dtype=torch.float64)
    K = rla.KroneckerFactored(model, (x, y), nn.MSELoss(), rank, seed=0)
    assert_close(K.to_dense(), dense_curvature(model, x, y, F.mse_loss))


@pytest.mark.parametrize("name", ["smooth", "batch_statistics", "tied_embedding"])
def test_random_probes_are_unbiased(name):
    model, (x, y), criterion = zoo.CASES[name]()
    K = rla.KroneckerFactored(model, (x, y), criterion, probes=150, seed=0)
    assert_fitted(K, dense_curvature(model, x, y, criterion), 0.15)


def test_the_empirical_fisher():
    model, (x, y), criterion = zoo.CASES["smooth"]()
    losses = F.cross_entropy(model(x), y, reduction="none")
    g = torch.stack([oracle.flat_gradient(loss, oracle.trainable(model)) for loss in losses])
    K = rla.KroneckerFactored(model, (x, y), criterion, curvature="empirical_fisher")
    assert_fitted(K, g.T @ g / len(g))


@pytest.mark.parametrize(("name", "rank"), [("convolutions", None), ("smooth", 2)])
@pytest.mark.parametrize("kind", ["number", "by parameter", "by entry"])
def test_the_inverse_and_the_determinant_with_their_derivatives(name, rank, kind):
    model, batch, criterion = zoo.CASES[name]()
    K = rla.KroneckerFactored(model, batch, criterion, rank, seed=0)
    n, dense = K.shape[0], K.to_dense()
    assert_close(K.diagonal(), dense.diagonal())
    shift = 0.02 + torch.rand({"number": (), "by entry": n}.get(kind, len(K.parameters))).double()
    shift = (by_parameter(K, shift) if kind == "by parameter" else shift).requires_grad_()
    shifted, V = dense + shift.expand(n).diag(), torch.randn(n, 2, dtype=torch.float64)
    pairs = (K.logdet(shift), shifted.logdet()), (K.inverse(shift) @ V, shifted.inverse() @ V)
    for found, expected in pairs:
        assert_close(found, expected)
        slopes = (
            torch.autograd.grad(x.sin().sum(), shift, retain_graph=True) for x in (found, expected)
        )
        assert_close(*slopes)
    assert_close(K.inverse(shift).diagonal(), shifted.inverse().diagonal().detach())


def test_it_preconditions_a_solve_with_a_prior_for_each_parameter():
    model = nn.Linear(12, 3).double()
    x = torch.randn(50, 12, dtype=torch.float64) * torch.logspace(1, -1, 12) + 0.5
    problem = model, (x, x[:, :3]), nn.MSELoss()
    G, K = rla.GaussNewton(*problem), rla.KroneckerFactored(*problem)
    prior, b = by_parameter(K, torch.tensor([1e-3, 1e-1]).double()), torch.ones(39).double()
    result = rla.solve(G, b, prior, 1e-9, K.inverse(prior))
    oracle.assert_close(result.solution, torch.linalg.solve(G.to_dense() + prior.diag(), b))
    # K is exact here.
    assert result.iterations == 1


def test_bad_shifts_are_named():
    model, batch, criterion = zoo.CASES["unused_layer"]()
    K = rla.KroneckerFactored(model, batch, criterion)
    with pytest.raises(ValueError, match="singular"):
        K.inverse(0.0)
    with pytest.raises(ValueError, match="negative"):
        K.logdet(-torch.ones(K.shape[0]))
    with pytest.raises(ValueError, match="shift"):
        K.inverse(torch.ones(3))
