import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.oracle import assert_close as close


@pytest.mark.parametrize("name", zoo.CASES)
def test_hessian_matches_central_differences(name):
    model, (x, y), criterion = zoo.CASES[name]()
    expected = oracle.dense_hessian(model, lambda m: criterion(m(x), y))
    before = oracle.snapshot(model)
    close(rla.Hessian(model, (x, y), criterion, seed=0).to_dense(), expected)
    assert oracle.snapshot(model) == before


@pytest.mark.parametrize("name", sorted(set(zoo.CASES) - {"ends_in_log_softmax", "absolute_error"}))
def test_gauss_newton_is_cut_at_the_outputs(name):
    model, (x, y), criterion = zoo.CASES[name]()
    expected = oracle.dense_gauss_newton(model, x, lambda f: criterion(f, y))
    close(rla.GaussNewton(model, (x, y), criterion).to_dense(), expected)


def test_gauss_newton_finds_the_logits_of_a_loss_it_is_not_shown():
    model, (x, y), criterion = zoo.CASES["smooth"]()
    expected = oracle.dense_gauss_newton(model, x, lambda f: criterion(f, y))
    log_probabilities = nn.Sequential(model, nn.LogSoftmax(1))
    close(rla.GaussNewton(log_probabilities, (x, y), nn.NLLLoss()).to_dense(), expected)

    def penalized(m, batch):
        return criterion(m(batch[0]), batch[1]) + m[0].weight.square().sum()

    close(rla.GaussNewton(model, (x, y), batch_loss=penalized).to_dense(), expected)
    with pytest.raises(ValueError, match="where the model ends"):
        rla.GaussNewton(model, (x, y), batch_loss=lambda m, b: m(b[0]).mean()).to_dense()


@pytest.mark.parametrize("own_loss", [False, True])
@pytest.mark.parametrize("name", ["smooth", "tied_embedding", "summed_squares", "binary"])
def test_empirical_fisher_is_made_of_the_examples_gradients(name, own_loss):
    model, (x, y), criterion = zoo.CASES[name]()
    losses = [criterion(model(x[i, None]), y[i, None]) for i in range(len(x))]
    G = torch.stack([oracle.flat_gradient(loss, oracle.trainable(model)) for loss in losses])
    expected = G.T @ G / (1 if name == "summed_squares" else len(x))
    how = (
        {"batch_loss": lambda m, b: criterion(m(b[0]), b[1])}
        if own_loss
        else {"criterion": criterion}
    )
    data = [(x[:4], y[:4]), (x[4:], y[4:])]
    close(rla.EmpiricalFisher(model, data, **how).to_dense(), expected)


@pytest.mark.parametrize("kind", [rla.Hessian, rla.GaussNewton])
def test_a_block_takes_one_pass_and_graphs_are_reused_within_the_cap(kind):
    model, (x, y), criterion = zoo.CASES["smooth"]()
    calls = []
    model.register_forward_hook(lambda *_: calls.append(1))
    data = list(zip(x.split(2), y.split(2), strict=True))
    results = []
    for max_memory, expected in ((2**30, 3), (0, 6)):
        calls.clear()
        H = kind(model, data, criterion, max_memory=max_memory)
        V = torch.ones(H.shape[0], 5, dtype=H.dtype).cumsum(0)
        results += [H @ V, H @ V]
        assert len(calls) == expected
    for result in results:
        close(result, results[0], 1e-14)


def test_the_nodes_of_small_graphs_count_against_the_cap():
    model, batch, criterion = zoo.CASES["smooth"]()
    calls = []
    model.register_forward_hook(lambda *_: calls.append(1))
    H = rla.Hessian(model, [batch] * 40, criterion, max_memory=2**19)
    for _ in range(2):
        calls.clear()
        H @ torch.ones(H.shape[0], dtype=H.dtype)
    # A graph's tensors take 3 KiB here, and its nodes over ten times that.
    assert 25 < len(calls) < 40


def test_it_follows_the_weights():
    model, (x, y), criterion = zoo.CASES["smooth"]()
    H = rla.Hessian(model, (x, y), criterion)
    H.to_dense()
    model[0].weight.data.mul_(-2)
    close(H.to_dense(), oracle.dense_hessian(model, lambda m: criterion(m(x), y)))


def test_products_are_differentiable_in_the_vector():
    model, batch, criterion = zoo.CASES["smooth"]()
    H = rla.Hessian(model, batch, criterion)
    v = torch.randn(H.shape[0], dtype=H.dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda v: H @ v, v)
    assert H.split(v)["2.weight"].shape == (3, 5)


def test_training_mode_is_one_fixed_symmetric_matrix():
    model = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Dropout(), nn.Linear(5, 3))
    model, x, y = model.double(), torch.randn(8, 4).double(), torch.randint(3, (8,))
    before = oracle.snapshot(model)
    H = rla.Hessian(model, (x, y), F.cross_entropy, eval_mode=False, max_memory=0, seed=1)
    dense = H.to_dense()
    close(dense, dense.T, 1e-12)
    close(H.to_dense(), dense, 1e-14)
    assert oracle.snapshot(model) == before
    model[2].eval()
    expected = oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y))
    close(rla.Hessian(model, (x, y), F.cross_entropy, eval_mode=False).to_dense(), expected)
    assert not torch.allclose(dense, expected, atol=1e-3)


class Noisy(torch.utils.data.Dataset):
    def __init__(self, x, y, noise):
        self.x, self.y, self.noise = x, y, noise

    def __len__(self):
        return len(self.x)

    def __getitem__(self, i):
        return self.x[i] + self.noise(), self.y[i]


@pytest.mark.parametrize("max_memory", [2**30, 0])
def test_an_augmenting_loader_is_frozen(max_memory):
    model, (x, y), criterion = zoo.CASES["smooth"]()
    loader = torch.utils.data.DataLoader(Noisy(x, y, lambda: torch.randn(4)), 4, shuffle=True)
    H = rla.Hessian(model, loader, criterion, max_memory=max_memory)
    close(H.to_dense(), H.to_dense(), 1e-14)


def test_data_that_cannot_be_frozen_say_so():
    model, (x, y), criterion = zoo.CASES["smooth"]()
    own = torch.Generator().manual_seed(0)
    loader = torch.utils.data.DataLoader(Noisy(x, y, lambda: torch.randn(4, generator=own)), 4)
    H = rla.Hessian(model, loader, criterion, max_memory=0)
    H.to_dense()
    with pytest.raises(RuntimeError, match="changed between two passes"):
        H.to_dense()
    with pytest.raises(ValueError, match="only once"):
        rla.Hessian(model, iter(loader), criterion, max_memory=0)
    once = rla.Hessian(model, iter(loader), criterion)
    close(once.to_dense(), once.to_dense(), 1e-14)
