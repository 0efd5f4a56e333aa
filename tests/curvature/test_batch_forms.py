"""Whatever a training step takes as a batch, and whatever names some parameters."""

import collections
import dataclasses
import types

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature import oracle, zoo
from torch_randnla.curvature.batches import example_counts, is_batch, size_in_bytes, take

Pair = dataclasses.make_dataclass("Pair", ["x", "y"], frozen=True, slots=True)
Named = collections.namedtuple("Named", ["x", "y"])


class Shifted:
    """A batch whose constructor changes what it is given, so that it cannot be built again."""

    def __init__(self, x, y):
        self.x, self.y = x + 1, y


def as_texts(x, y):
    return [" ".join(map(repr, [*row.tolist(), int(k)])) for row, k in zip(x, y, strict=True)]


def from_texts(texts):
    table = torch.tensor([list(map(float, text.split())) for text in texts], dtype=torch.float64)
    return table[:, :-1], table[:, -1].long()


#: How to pack (x, y) into a batch, and how to unpack it.
FORMS = {
    "dict and target": (lambda x, y: ({"x": x}, y), lambda b: (b[0]["x"], b[1])),
    "two dicts": (lambda x, y: ({"x": x}, {"y": y}), lambda b: (b[0]["x"], b[1]["y"])),
    "nested tuple": (lambda x, y: ((x, x), y), lambda b: ((b[0][0] + b[0][1]) / 2, b[1])),
    "names first": (lambda x, y: (["a"] * len(x), x, y), lambda b: b[1:]),
    "dataclass": (Pair, lambda b: (b.x, b.y)),
    "named tuple": (Named, tuple),
    "namespace": (lambda x, y: types.SimpleNamespace(x=x, y=y), lambda b: (b.x, b.y)),
    "plain object": (Shifted, lambda b: (b.x - 1, b.y)),
    "strings": (as_texts, from_texts),
    "arrays": (lambda x, y: (x.numpy(), y.numpy()), lambda b: tuple(map(torch.from_numpy, b))),
    "lists of images and records": (
        lambda x, y: (list(x), [{"label": k} for k in y]),
        lambda b: (torch.stack(b[0]), torch.stack([record["label"] for record in b[1]])),
    ),
    "sparse": (lambda x, y: (x.to_sparse(), y), tuple),
    "compressed": (lambda x, y: (x.to_sparse_csr(), y), tuple),
}


@pytest.fixture(scope="module")
def problem():
    torch.manual_seed(0)
    model, x, y = zoo.mlp().double(), torch.randn(12, 4).double(), torch.randint(3, (12,))
    return model, x, y, oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y))


@pytest.mark.filterwarnings("ignore:Sparse CSR", "error:.*reduction=")
@pytest.mark.parametrize("form", FORMS)
def test_one_batch_and_several(problem, form):
    (model, x, y, dense), (pack, unpack) = problem, FORMS[form]

    def loss(m, batch):
        inputs, target = unpack(batch)
        return 0.5 * F.cross_entropy(m(inputs), target, reduction="sum")

    v = torch.randn(len(dense), dtype=dense.dtype)
    several = [pack(x[:10], y[:10]), pack(x[10:], y[10:])]
    for data in (pack(x, y), several):
        oracle.assert_close(rla.Hessian(model, data, batch_loss=loss) @ v, 6 * dense @ v)
    for batch, rows in zip(several, (x[:10], x[10:]), strict=True):
        assert example_counts(batch)[0] == len(rows)
        picked = unpack(take(batch, torch.tensor([1, 0, 1])))[0].to_dense()
        torch.testing.assert_close(picked, rows[[1, 0, 1]])


def test_what_is_several_batches():
    x = torch.zeros(2)
    lists = [[(x, x), [x, x]], [{"x": x}, {"x": x, "y": x}], [["a"], ["b"]], [0, 1], []]
    assert not any(map(is_batch, [*lists, [np.arange(2), np.arange(3)], (Pair(x, x),) * 2]))


def test_strings_that_each_name_a_batch(problem):
    model, x, y, dense = problem
    files = {"first": (x[:6], y[:6]), "second": (x[6:], y[6:])}

    def loss(m, name):
        return F.cross_entropy(m(files[name][0]), files[name][1])

    oracle.assert_close(rla.Hessian(model, list(files), batch_loss=loss).to_dense(), dense)


def test_inputs_are_handed_over_as_forward_takes_them(problem):
    body, x, y, dense = problem

    class Two(nn.Sequential):
        def forward(self, x, mask):
            return self[0](x * mask)

    class Whole(nn.Sequential):
        def forward(self, batch):
            return F.cross_entropy(self[0](batch.x), batch.y)

    class ByName(nn.Sequential):
        def forward(self, x, y):
            return F.cross_entropy(self[0](x), y)

    ones, v = torch.ones_like(x), torch.randn(len(dense), dtype=dense.dtype)
    for model, batch, criterion in [
        (Two(body), ((x, ones), y), F.cross_entropy),
        (Two(body), ({"mask": ones, "x": x, "id": "a"}, y), F.cross_entropy),
        (body, Pair(x, y), F.cross_entropy),
        (Whole(body), Pair(x, y), None),
        (ByName(body), Pair(x, y), None),
    ]:
        oracle.assert_close(rla.Hessian(model, batch, criterion) @ v, dense @ v)


def test_a_list_of_tensors_is_one_batch_and_the_error_says_so():
    model, x = nn.Linear(4, 4).double(), torch.randn(12, 4).double()

    def loss(m, x):
        return F.mse_loss(m(x), x)

    with pytest.raises(TypeError, match=r"taken as one batch.*iter\(tensors\)"):
        rla.hessian_trace(model, x.split(5), batch_loss=loss, probes=2)
    H = rla.Hessian(model, iter(x.split(5)), batch_loss=loss)
    oracle.assert_close(H.to_dense(), oracle.dense_hessian(model, lambda m: loss(m, x)))


def test_a_sparse_batch_is_as_large_as_its_entries():
    assert size_in_bytes(torch.eye(1000).to_sparse()) < 30_000


def test_parameters_by_module_or_by_bare_name():
    def block():
        return nn.ModuleDict({name: nn.Linear(2, 2) for name in ("q_proj", "kq_proj")})

    model = nn.Sequential(block(), nn.Sequential(block(), nn.ReLU()))
    model[0].q_proj.bias.requires_grad_(False)

    def chosen(params):
        return list(rla.Hessian(model, torch.ones(1), params=params).parameters)

    inner = ["1.0.q_proj.weight", "1.0.q_proj.bias"]
    assert chosen("q_proj") == chosen(["q_*j"]) == ["0.q_proj.weight", *inner]
    assert chosen("q_proj.bias") == inner[1:]
    assert chosen("0") == chosen(model[0]) == chosen([model[0], model[1][1]])
    assert chosen("0") == ["0.q_proj.weight", "0.kq_proj.weight", "0.kq_proj.bias"]
    layer = model[1][0].q_proj
    for params in (layer, layer.named_parameters(), [{"params": layer.parameters(), "lr": 1}]):
        assert chosen(params) == inner
    for params, error, message in [
        ("qproj", ValueError, "Did you mean 'q_proj'"),
        (nn.Linear(2, 2), ValueError, "Linear that matches no parameter"),
        (model[1][1], ValueError, "holds no parameter"),
        (3, TypeError, "but got int"),
    ]:
        with pytest.raises(error, match=message):
            chosen(params)
