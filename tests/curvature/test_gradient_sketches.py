"""Sketches of the examples' gradients, against a loop over examples and the dense matrix."""

import io
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_randnla as rla
from tests.curvature import oracle, zoo
from torch_randnla.curvature.gradients import tensor_sketch
from torch_randnla.curvature.gradients.rows import RowSketcher
from torch_randnla.curvature.gradients.tensor_sketch import TensorSketch

SIZE = 16
COUPLED = {"batch_statistics", "two_examples_interact", "contrastive"}
# These build their lengths or their graphs for exactly N examples.
WHOLE = {"packed_sequences", "batch_of_graphs"}
CE = nn.CrossEntropyLoss()


def dense_sketch(model, size=SIZE, seed=0):
    """The matrix, entry by entry from each axis's buckets and signs."""
    named = {name: p for name, p in model.named_parameters() if p.requires_grad}
    sketch, columns = TensorSketch(named, size, seed), []
    for k in range(len(named)):
        axes = sketch.hashes(k, torch.device("cpu"))
        buckets = sum(torch.meshgrid(*(x.buckets for x in axes), indexing="ij")) % size
        signs = math.prod(torch.meshgrid(*(x.signs for x in axes), indexing="ij"))
        columns.append(F.one_hot(buckets.flatten(), size).double() * signs.reshape(-1, 1))
    return torch.cat(columns).T


def assert_sketches(found, model, losses, tolerance=1e-7):
    G = torch.stack([oracle.flat_gradient(loss, oracle.trainable(model)) for loss in losses])
    oracle.assert_close(found.norms, G.norm(dim=1), tolerance)
    oracle.assert_close(found.features, G @ dense_sketch(model).T, tolerance)


def alone(model, x, y, criterion):
    return (criterion(model(x[i : i + 1]), y[i : i + 1]) for i in range(len(x)))


@pytest.fixture(params=[0, math.inf], ids=["transformed", "formed"])
def either_route(request, monkeypatch):
    monkeypatch.setattr(tensor_sketch, "_TRANSFORM_COST", request.param)
    if not request.param:
        monkeypatch.setattr(tensor_sketch.MatrixBlock, "has_few_positions", lambda _: True)


@pytest.mark.parametrize("name", sorted(zoo.CASES.keys() - COUPLED))
def test_each_row_sketches_the_gradient_of_its_example_alone(name, either_route):
    model, (x, y), criterion = zoo.CASES[name]()
    found = rla.sketch_gradients(model, (x, y), criterion, SIZE, 0)
    if name in WHOLE:
        losses = F.cross_entropy(model(x), y, reduction="none")
    else:
        losses = alone(model, x, y, criterion)
    assert_sketches(found, model, losses)
    # Smoothed labels with class weights are no weighted mean of their own coefficients.
    assert not found.slow_paths or name not in zoo.FAST - {"smoothed_and_weighted"}


def _language_model():
    def forward(m, ids):
        return F.linear(m.mix(m.embed(ids)).tanh().cumsum(1), m.embed.weight)

    return zoo.unsettled(zoo.Net(forward, embed=nn.Embedding(5, 3), mix=nn.Linear(3, 3)))


def _by_token(logits, y):
    return F.cross_entropy(logits.mT, y, reduction="none")


def _nll(logits, y):
    return F.cross_entropy(logits.mT, y)


TOKEN_LOSSES = {
    "ignored labels": lambda m, f, y: _nll(f, y),
    "masked mean": lambda m, f, y: _by_token(f, y).mul(y >= 0).sum() / (y >= 0).sum(),
    "selected tokens": lambda m, f, y: F.cross_entropy(f[y >= 0], y[y >= 0]),
    "sum of tokens": lambda m, f, y: _by_token(f, y).sum() / len(y),
    "two ways at once": lambda m, f, y: _nll(f, y) + f.square().sum() + f.mean(),
}
SLOW_LOSSES = {
    "penalty": lambda m, f, y: _nll(f, y) + (m.mix.weight - 1).square().sum(),
    "root of a mean": lambda m, f, y: _nll(f, y).sqrt(),
    "weighted tokens": lambda m, f, y: (_by_token(f, y) * (y + 1)).sum() / (y >= 0).sum(),
}


@pytest.mark.parametrize("name", TOKEN_LOSSES | SLOW_LOSSES)
def test_the_loss_of_an_example_divides_by_its_own_tokens(name):
    model, ids, labels = _language_model(), torch.randint(5, (9, 4)), torch.randint(5, (9, 4))
    # Nothing in the first batch tells a mean over examples from one over tokens.
    labels[torch.arange(4) >= torch.tensor([4, 4, 4, 4, 1, 3, 2, 4, 2])[:, None]] = -100

    def loss(m, batch):
        return (TOKEN_LOSSES | SLOW_LOSSES)[name](m, m(batch[0]), batch[1])

    # The batches grow, so that the features need a second block.
    data = list(zip(ids.split([2, 6, 1]), labels.split([2, 6, 1]), strict=True))
    found = rla.sketch_gradients(model, data, None, SIZE, 0, batch_loss=loss)
    assert_sketches(found, model, (loss(model, (ids[[i]], labels[[i]])) for i in range(9)))
    assert bool(found.slow_paths) == (name in SLOW_LOSSES)


@pytest.mark.parametrize("form", ["flat labels", "time first"])
def test_other_layouts_of_a_batch(form):
    model, ids, labels = _language_model(), torch.randint(5, (3, 4)), torch.randint(5, (3, 4))
    if form == "flat labels":
        batch, loss = (ids, labels.flatten()), lambda m, b: CE(m(b[0]).flatten(0, 1), b[1])
    else:
        batch, loss = (ids.T, labels.T), lambda m, b: _nll(m(b[0].T), b[1].T)
    found = rla.sketch_gradients(model, batch, None, SIZE, 0, batch_loss=loss)
    assert_sketches(found, model, alone(model, ids, labels, _nll))


def test_only_the_first_batch_of_a_form_is_tried_on_single_examples(monkeypatch):
    model, batch, criterion = zoo.CASES["smooth"]()
    calls, loss = [], RowSketcher._loss
    monkeypatch.setattr(RowSketcher, "_loss", lambda *args: calls.append(1) or loss(*args))
    rla.sketch_gradients(model, [batch] * 5, criterion, SIZE)
    assert len(calls) == 2


def test_a_loss_that_draws_noise():
    model, (x, _), _ = zoo.CASES["smooth"]()
    noise = []

    def loss(m, batch):
        noise.append(torch.randn(len(batch), 3, dtype=x.dtype))
        return F.mse_loss(m(batch), noise[-1])

    found = rla.sketch_gradients(model, x, None, SIZE, 0, batch_loss=loss)
    assert_sketches(found, model, alone(model, x, noise[0], F.mse_loss))


def _frozen_statistics():
    norm = nn.BatchNorm1d(3, affine=False, track_running_stats=False)
    layers = nn.Unflatten(1, (3, 4)), norm, nn.Flatten(), nn.Linear(12, 3)
    return nn.Sequential(*layers), (torch.randn(6, 12) * 3, torch.randint(3, (6,))), CE


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (zoo.CASES["batch_statistics"], r"layer 1 \(BatchNorm1d\).*GroupNorm"),
        (_frozen_statistics, r"layer 1 \(BatchNorm1d\)"),
        (zoo.CASES["two_examples_interact"], "layer b"),
        (zoo.CASES["contrastive"], "through Mm.*batch_loss"),
    ],
)
def test_examples_that_interact_are_refused(make, named):
    model, batch, criterion = make()
    before = oracle.snapshot(model)
    with pytest.raises(ValueError, match=named):
        rla.sketch_gradients(model, batch, criterion, SIZE, 0)
    assert oracle.snapshot(model) == before


def test_inner_products_are_unbiased_and_about_as_exact_as_a_gaussian_sketchs():
    torch.manual_seed(0)
    model, x = nn.Linear(12, 9, bias=False).double(), torch.rand(2, 12, dtype=torch.float64)
    G = torch.stack([torch.outer(2 * model(row).detach(), row).flatten() for row in x])
    products = [(S := dense_sketch(model, 32, seed)) @ G[0] @ (S @ G[1]) for seed in range(600)]
    errors, truth = torch.stack(products) - G[0] @ G[1], G[0] @ G[1]
    gaussian = ((G[0].norm() * G[1].norm()) ** 2 + truth**2) / 32
    assert errors.mean().abs() < 3.5 * (gaussian / 600).sqrt() < 0.07 * truth.abs()
    assert errors.square().mean() < 1.3 * gaussian


def test_a_seed_stands_for_one_matrix_in_every_release():
    axes = TensorSketch({"layer.weight": torch.empty(3, 2, 1, 2)}, 8, 5).hashes(
        0, torch.device("cpu")
    )
    assert [(x.buckets.tolist(), x.signs.tolist()) for x in axes] == [
        ([3, 6, 7], [-1, 1, 1]),
        ([1, 3, 2, 5], [1, -1, 1, -1]),
    ]


def test_writing_into_a_memory_mapped_file_and_reading_it_back(tmp_path):
    model, batch, criterion = zoo.CASES["smooth"]()
    out = np.lib.format.open_memmap(tmp_path / "g.npy", "w+", "float64", (8, SIZE))
    mapped = rla.sketch_gradients(model, batch, criterion, SIZE, out=out)
    plain = rla.sketch_gradients(model, batch, criterion, SIZE, mapped.seed)
    assert_close(torch.from_numpy(np.load(tmp_path / "g.npy"))[:6], plain.features)
    torch.save(plain.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded = type(plain).from_state_dict(state)
    assert_close(rla.influence(mapped, loaded[:2]), rla.influence(plain, plain)[:2])
    with pytest.raises(ValueError, match="out has 8 rows"):
        rla.sketch_gradients(model, [batch, batch], criterion, SIZE, out=out)
    with pytest.raises(ValueError, match=r"shape \(examples, 4\)"):
        rla.sketch_gradients(model, batch, criterion, 4, out=out)


def test_bad_data_are_named():
    model, (x, y), criterion = zoo.CASES["smooth"]()
    with pytest.raises(ValueError, match="no examples"):
        rla.sketch_gradients(model, iter([]), criterion)
    spoiled = x.clone()
    spoiled[2, 0] = math.nan
    for data, number in (([(x, y), (spoiled, y)], 8), ((spoiled, y), 2)):
        with pytest.raises(ValueError, match=f"example {number} is NaN"):
            rla.sketch_gradients(model, data, criterion, SIZE)


@pytest.mark.parametrize("size", [4, SIZE])
def test_influence_is_the_damped_inverse_between_two_sketches(size):
    model, (x, y), criterion = zoo.CASES["smooth"]()
    train = rla.sketch_gradients(model, (x, y), criterion, size)
    query = rla.sketch_gradients(model, (-x[:2], y[:2]), criterion, size, train.seed)
    Phi = train.features
    inverse = torch.linalg.inv(Phi.T @ Phi / 6 + 0.1 * torch.eye(size).double())
    assert_close(rla.influence(train, query, 0.1), query.features @ inverse @ Phi.T)
    assert_close(rla.influence(train, damping=0.1), (Phi @ inverse @ Phi.T).diagonal())
    # The default damping follows the units of the loss.
    scaled = rla.sketch_gradients(model, (x, y), lambda *a: 1e3 * criterion(*a), size, train.seed)
    assert_close(rla.influence(scaled), rla.influence(train))


def test_influence_refuses_sketches_that_cannot_be_compared():
    model, batch, criterion = zoo.CASES["smooth"]()
    train = rla.sketch_gradients(model, batch, criterion, SIZE, 0)
    with pytest.raises(ValueError, match=r"seed=train\.seed"):
        rla.influence(train, rla.sketch_gradients(model, batch, criterion, SIZE, 1))
    with pytest.raises(ValueError, match="different models"):
        rla.influence(train, rla.sketch_gradients(model, batch, criterion, SIZE, 0, params="0"))
    model[2].bias.data[1] += 1e-4
    with pytest.raises(ValueError, match="different models"):
        rla.influence(train, rla.sketch_gradients(model, batch, criterion, SIZE, 0))
    with pytest.raises(TypeError, match="not its features"):
        rla.influence(train, train.features)
