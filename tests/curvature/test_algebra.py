"""The estimator's algebra, with every probe enumerated and so with no sampling error."""

import itertools
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from tests.curvature import oracle, zoo
from tests.curvature.enumeration import mean_samples
from torch_randnla.autograd.graph import graph_of
from torch_randnla.autograd.loss_hessian import find_loss_hessians
from torch_randnla.autograd.weight_blocks import MatrixBlock
from torch_randnla.core.random import Stream


def by_parameter(model, flat):
    named = {name: p for name, p in model.named_parameters() if p.requires_grad}
    return dict(zip(named, flat.split([p.numel() for p in named.values()], -1), strict=True))


def assert_totals(means, model, dense):
    expected = oracle.block_traces(model, dense)
    found = {name: float(means[name].sum()) if name in means else 0.0 for name in expected}
    assert found == pytest.approx(expected, abs=1e-6 * max(map(abs, expected.values())))


@pytest.mark.parametrize("name", zoo.CASES)
def test_each_examples_sample_has_its_own_trace_as_mean(name):
    model, (x, y), criterion = zoo.CASES[name]()
    means = mean_samples(model, (x, y), criterion)
    assert_totals(means, model, oracle.dense_hessian(model, lambda m: criterion(m(x), y)))
    truth = by_parameter(model, oracle.diagonals_by_example(model, x, lambda f: criterion(f, y)))
    by_example = {key: mean for key, mean in means.items() if mean.ndim}
    assert len(by_example) == len(means) or name not in zoo.FAST
    scale = max(float(part.sum(1).abs().max()) for part in truth.values())
    for key, mean in by_example.items():
        assert_close(mean, truth[key].sum(1), atol=1e-5 * scale + 1e-5, rtol=0, msg=key)


@pytest.mark.parametrize("name", ["smooth", "tied_embedding", "not_convex", "batch_statistics"])
def test_one_probe_for_both_parts(name):
    model, (x, y), criterion = zoo.CASES[name]()
    dense = oracle.dense_hessian(model, lambda m: criterion(m(x), y))
    assert_totals(mean_samples(model, (x, y), criterion, split=False), model, dense)


@pytest.mark.parametrize("name", ["tied_embedding", "focal", "contrastive", "not_convex", "lstm"])
def test_the_samples_of_the_gauss_newton_matrix(name):
    model, (x, y), criterion = zoo.CASES[name]()
    dense = oracle.dense_gauss_newton(model, x, lambda f: criterion(f, y))
    assert_totals(mean_samples(model, (x, y), criterion, curvature="gauss_newton"), model, dense)


class Scripted(Stream):
    def __init__(self, values):
        self.values = iter(values)

    def signs(self, shape, like):
        flat = [next(self.values) for _ in range(torch.Size(shape).numel())]
        return torch.tensor(flat, dtype=like.dtype).view(tuple(shape))


def test_paired_output_probes_keep_their_covariance():
    logits = torch.randn(1, 4, dtype=torch.float64, requires_grad=True)
    graph = graph_of(F.cross_entropy(logits * 1, torch.tensor([0])), [logits])
    with torch.no_grad():
        (hessian,) = find_loss_hessians(graph)
        streams = map(Scripted, itertools.product((1.0, -1.0), repeat=8))
        pairs = torch.stack(
            [torch.cat([hessian.probe(s, 1, True), hessian.probe(s, 1, True)]) for s in streams]
        )
    p = logits.detach().softmax(1)[0]
    for U in pairs.unbind(1):
        assert_close(U.T @ U / len(U), p.diag() - p.outer(p))


def test_flipped_probes_are_uncorrelated_across_entries_and_examples():
    use = SimpleNamespace(
        examples=SimpleNamespace(count=2), shape=(2, 2), positions=3, one_hot=False, weight=None
    )
    block, like = MatrixBlock(0, [use], ()), torch.empty(0, dtype=torch.float64)
    block.draw(Stream(0), like, False)
    draws = [block.draw(Scripted(s), like, False) for s in itertools.product((1, -1), repeat=8)]
    V = torch.stack([(f.left[..., None] * f.shared * f.right[:, None]).flatten() for f in draws])
    assert_close(V.T @ V / len(V), torch.eye(8, dtype=torch.float64))


def test_norms_from_positions_keep_the_term_between_a_lookup_and_a_product():
    def forward(m, ids):
        return F.linear(m.table(ids).tanh().sum(1), m.table.weight)

    model = zoo.Net(forward, table=torch.nn.Embedding(20, 2)).double()
    x, y = torch.randint(20, (3, 2)), torch.randint(20, (3,))
    dense = oracle.dense_gauss_newton(model, x, lambda f: F.cross_entropy(f, y))
    options = {"curvature": "gauss_newton", "entrywise": True}
    assert_totals(mean_samples(model, (x, y), F.cross_entropy, **options), model, dense)
