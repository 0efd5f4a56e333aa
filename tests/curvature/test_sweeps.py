"""Forward sweeps, flipped probes, deflation and exact traces, with no sampling error."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.enumeration import each_unit_probe, mean_samples, sampler_of
from torch_randnla.autograd.tangents import sweep
from torch_randnla.core.random import Stream
from torch_randnla.curvature.estimator import swept
from torch_randnla.curvature.estimator.deflation import Deflation
from torch_randnla.curvature.estimator.enumeration import by_unit_outputs, by_unit_weights
from torch_randnla.curvature.estimator.parts import UnitSigns

SOME = ["smooth", "encoder_layer", "tied_embedding", "smooth_convolutions", "layer_called_twice"]


def by_number(pieces, count):
    sums = torch.zeros(count, dtype=torch.float64)
    for k, x in pieces:
        sums[k] += x.sum()
    return sums


def dense_traces(model, batch, criterion, operator=rla.Hessian):
    """Each parameter's trace, from an operator that other tests hold to central differences."""
    traces = oracle.block_traces(model, operator(model, batch, criterion).to_dense())
    return torch.tensor(list(traces.values()), dtype=torch.float64)


@pytest.mark.parametrize("name", zoo.CASES)
def test_unit_weights_give_each_parameters_trace(name):
    model, batch, criterion = zoo.CASES[name]()
    truth = dense_traces(model, batch, criterion)
    with sampler_of(model, batch, criterion, entrywise=True, split=False) as sampler:
        pieces = [x for part in sampler.parts for x in by_unit_weights(part)]
        assert_close(by_number(pieces + sampler.exact, len(truth)), truth)


@pytest.mark.parametrize("name", [*SOME, "lstm", "batch_statistics", "convolutions"])
def test_the_general_rule_can_stand_in_for_every_other(name, monkeypatch):
    monkeypatch.setattr(sweep, "_is_plain", lambda op: False)
    model, batch, criterion = zoo.CASES[name]()
    with sampler_of(model, batch, criterion, entrywise=True, split=False) as sampler:
        general = sampler.parts[0].sample(Stream(0), 2)
    monkeypatch.undo()
    with sampler_of(model, batch, criterion, entrywise=True, split=False) as sampler:
        written = sampler.parts[0].sample(Stream(0), 2)
    count = len(oracle.trainable(model))
    assert_close(general.totals, written.totals)
    assert_close(by_number(general.pieces, count), by_number(written.pieces, count))


@pytest.mark.parametrize("name", zoo.CASES)
def test_the_forward_total_is_the_sum_of_what_the_backward_pass_finds(name, monkeypatch):
    model, batch, criterion = zoo.CASES[name]()
    monkeypatch.setattr(swept, "_MOST_IN_A_WAVE", 2)
    monkeypatch.setattr(swept.SweptPart, "_outside_the_sweep", lambda *args: [])
    with sampler_of(model, batch, criterion, entrywise=True, split=False, apart=True) as sampler:
        for part in sampler.parts:
            assert part.has_totals
            pieces, totals = part.sample(Stream(0), 4)
            if totals is not None:
                first = sum(x.sum_to_size(part.strata) if x.ndim else x for _, x in pieces)
                assert_close(first.view(-1), totals[:, 0])
                assert totals.shape == (part.strata, 4)


class FixedFlips(Stream):
    """Always the same signs, and so the same flips for every probe of the blocks."""

    def signs(self, shape, like):
        self.draws = 0
        return super().signs(shape, like)


@pytest.mark.parametrize(
    "name", ["smooth", "tied_embedding", "smooth_convolutions", "layer_called_twice"]
)
def test_flipped_and_deflated_probes_keep_each_examples_mean(name):
    model, batch, criterion = zoo.CASES[name]()
    means = mean_samples(model, batch, criterion)
    with sampler_of(model, batch, criterion, entrywise=True, split=False) as sampler:
        (part,) = sampler.parts
        part.control = Deflation(part, 1e9, 3)
        part.control.extend(3, Stream(1))
        (constant, offsets), *units = (
            part.sample(FixedFlips(0), 3) for _ in each_unit_probe(part.blocks)
        )
    # The terms of shared weights are in the pieces of the first probe alone.
    first, *others = (
        x - x[:, :1] + sum(y for _, y in pieces)[:, None]
        for pieces, x in [(constant, offsets), *units]
    )
    totals = first + sum(x - first for x in others)
    assert_close(totals, sum(means.values())[:, None].expand(-1, 3))
    base = by_number(constant, len(means))
    found = base + sum(by_number(sample.pieces, len(means)) - base for sample in units)
    assert_close(found, dense_traces(model, batch, criterion))


@pytest.mark.parametrize("name", ["contrastive", "batch_statistics"])
def test_a_coupled_batch_is_deflated_without_bias_until_no_noise_is_left(name):
    model, batch, criterion = zoo.CASES[name]()
    truth = dense_traces(model, batch, criterion)
    with sampler_of(model, batch, criterion, entrywise=True, split=False) as sampler:
        part = sampler.parts[0].without_blocks()
        size = sum(p.numel() for p in part.whole_params)
        part.control = Deflation(part, 1e9, size)
        part.control.extend(4, Stream(0))
        base, *units = (by_number(part.draw(UnitSigns(k)), len(truth)) for k in range(-1, size))
        assert_close(base + sum(x - base for x in units), truth)
        plain = part.totals(Stream(1), 32).std()
        part.control.extend(size, Stream(0))
        assert part.totals(Stream(1), 32).std() < 1e-3 * plain


@pytest.mark.parametrize("name", ["smooth", "many_classes", "not_convex", "contrastive", "poisson"])
def test_unit_outputs_give_the_gauss_newton_trace(name):
    model, batch, criterion = zoo.CASES[name]()
    truth = dense_traces(model, batch, criterion, rla.GaussNewton)
    with sampler_of(model, batch, criterion, "gauss_newton", entrywise=True) as sampler:
        assert_close(by_number(by_unit_outputs(sampler.parts[0]), len(truth)), truth)
        other = sampler.other_way()
        assert_close(by_number(by_unit_weights(other.parts[0]), len(truth)), truth)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: F.cross_entropy(z.flatten(0, 1), y.flatten(), label_smoothing=0.1),
        lambda z, y: F.cross_entropy(z[:, 1:].transpose(1, 2), y[:, 1:], ignore_index=0),
        lambda z, y: F.cross_entropy(z.permute(0, 2, 1), y),
        lambda z, y: z[:, :2].cosh().sum(),
        lambda z, y: (z.logsumexp(2) - z.gather(2, y[..., None])[..., 0]).mean(),
    ],
)
def test_the_output_layer_needs_no_probes(loss):
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 4)).double()
    x, y = torch.randn(5, 4, 2).double(), torch.randint(4, (5, 4))
    found = rla.hessian_trace(model, (x, y), loss, probes=1)
    truth = oracle.block_traces(model, oracle.dense_hessian(model, lambda m: loss(m(x), y)))
    for name in ("2.weight", "2.bias"):
        assert float(found.per_parameter[name]) == pytest.approx(truth[name], rel=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: F.cross_entropy(z, y),
        lambda z, y: F.cross_entropy(z.flatten(1), y[:, 0]),
        lambda z, y: F.cross_entropy(z.mT, y) + z.logsumexp(2).mean(),
    ],
)
def test_an_output_layer_whose_rows_meet_in_the_loss_is_probed(loss):
    model = nn.Linear(2, 4).double()
    x, y = torch.randn(5, 4, 2).double(), torch.randint(4, (5, 4))
    oracle.assert_curvature(
        oracle.dense_hessian(model, lambda m: loss(m(x), y)), model, (x, y), loss
    )


def test_tied_embeddings_probe_all_but_their_output_layers_own_term():
    def forward(m, ids):
        return F.linear(m.mix(m.table(ids).cumsum(1)).tanh(), m.table.weight).flatten(0, 1)

    model = zoo.Net(forward, table=nn.Embedding(9, 2), mix=nn.Linear(2, 2)).double()
    batch = torch.randint(9, (3, 4)), torch.randint(9, (3, 4))

    def criterion(logits, targets):
        return F.cross_entropy(logits, targets.flatten())

    with sampler_of(model, batch, criterion) as sampler:
        assert sampler.parts[-1].name == "output_layer" and sampler.parts[-1].rest
    dense = oracle.dense_hessian(model, lambda m: criterion(m(batch[0]), batch[1]))
    oracle.assert_curvature(dense, model, batch, criterion)
