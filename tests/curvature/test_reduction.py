"""How batches add up: against the dense Hessian of all the data as one batch."""

import dataclasses
import functools
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_randnla as rla
from tests.curvature import oracle
from tests.curvature.enumeration import enumerated
from torch_randnla.core.group import Group
from torch_randnla.curvature.batches import Batches, take
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.passes import DataLoss
from torch_randnla.curvature.reduction import RuleCache, weighing
from torch_randnla.curvature.reduction.shares import rank_weight

pytestmark = pytest.mark.filterwarnings("error:How this loss adds up")

Batch = dataclasses.make_dataclass("Batch", ["x", "y", "w", "rare"])
CLASSES = torch.tensor([0.1, 1.0, 5.0], dtype=torch.float64)
#: The first batch has no rare example, and the last has one example of little weight.
CUT = (9, 20, 3, 1)


def problem(count=33):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 3)).double()
    x, y = torch.randn(count, 2).double(), torch.randint(3, (count,))
    w, rare = torch.rand(count).double() + 0.5, torch.zeros(count, dtype=torch.bool)
    w[-1], rare[10::5] = 0.01, True
    return model, Batch(x, y, w, rare)


def cut(batch, sizes=CUT):
    return [Batch(*x) for x in zip(*(x.split(sizes) for x in vars(batch).values()), strict=True)]


def hessian(model, loss):
    """By autograd on the loss as it was written."""
    params = list(model.parameters())
    grads = torch.autograd.grad(loss, params, create_graph=True, materialize_grads=True)
    entries = torch.cat([g.flatten() for g in grads])
    return torch.stack([oracle.flat_gradient(entry, params) for entry in entries])


def assert_hessian(expected, model, data, loss, name=None, **options):
    H = rla.Hessian(model, data, batch_loss=loss, **options)
    v = torch.linspace(1, 2, len(expected), dtype=expected.dtype)
    oracle.assert_close(H @ v, expected @ v)
    assert name in (None, H.reduction)


def ce(m, b, reduction="mean", **options):
    return F.cross_entropy(m(b.x), b.y, reduction=reduction, **options)


def each(m, b):
    return ce(m, b, "none")


def size(m, b):
    return m(b.x).square().mean()


def penalty(m):
    return sum(p.square().sum() for p in m.parameters())


def written_in_place(m, b):
    losses = torch.zeros(2, dtype=torch.float64)
    losses[0] = ce(m, b, weight=CLASSES)
    losses[1] += size(m, b)
    losses[1] *= 3
    return losses.sum() * 2


def if_any(m, b):
    return ce(m, b) + (m(b.x)[b.rare].square().mean() if b.rare.any() else 0)


def masked_if_any(m, b):
    return ce(m, b) + ((m(b.x)[:, 0].square() * b.rare).mean() if b.rare.any() else 0)


def one_by_one(m, b):
    return [F.cross_entropy(m(x), y) for x, y in zip(b.x, b.y, strict=True)]


def in_chunks(m, b):
    pairs = zip(m(b.x).split(6), b.y.split(6), strict=True)
    return sum(F.cross_entropy(f, y, reduction="sum") for f, y in pairs) / len(b.x)


LOSSES = {
    "a multiple of a mean": (lambda m, b: 100 * ce(m, b), "mean"),
    "half a sum": (lambda m, b: 0.5 * m(b.x).square().sum(), "sum"),
    "a sum over a constant": (lambda m, b: ce(m, b, "sum") / 9, "sum"),
    "a mean times the examples": (lambda m, b: ce(m, b) * len(b.x), "sum"),
    "a squared norm": (lambda m, b: m(b.x).norm() ** 2 / len(b.x), "mean"),
    "weights of examples": (lambda m, b: (b.w * each(m, b)).mean(), "mean"),
    "divided by the weights": (lambda m, b: (b.w * each(m, b)).sum() / b.w.sum(), "mean"),
    "normalized weights": (lambda m, b: (b.w / b.w.sum() * each(m, b)).sum(), "mean"),
    "a ratio of means": (
        lambda m, b: (~b.rare * each(m, b)).mean() / (~b.rare).double().mean(),
        "mean",
    ),
    "a hidden mask": (lambda m, b: ((k := 1 - b.rare.double()) / k.sum() * each(m, b)).sum(), None),
    "a clamped count": (
        lambda m, b: ce(m, b) + (each(m, b) * b.rare).sum() / b.rare.sum().clamp(min=1),
        "mixed",
    ),
    "a term of rare examples": (if_any, "mixed"),
    "a masked mean that is skipped": (masked_if_any, None),
    "a sum that vanishes at first": (lambda m, b: ce(m, b) + (each(m, b) * b.rare).sum(), "mixed"),
    "stacked": (lambda m, b: torch.stack([ce(m, b, weight=CLASSES), size(m, b)]).mean(), "mixed"),
    "weighted by a dot": (
        lambda m, b: torch.stack([ce(m, b, "sum"), size(m, b), penalty(m)]) @ CLASSES,
        "mixed",
    ),
    "interpolated": (lambda m, b: torch.lerp(ce(m, b, weight=CLASSES), size(m, b), 0.3), "mixed"),
    "written in place": (written_in_place, "mixed"),
    "learned weights": (
        lambda m, b: (-m[2].bias[0]).exp() * ce(m, b, weight=CLASSES) + m[2].bias[0],
        "mean",
    ),
    "a penalty over the examples": (lambda m, b: (ce(m, b, "sum") + penalty(m)) / len(b.x), "mean"),
    "a term times zero": (lambda m, b: ce(m, b) + 0 * m(b.x).norm(), "mean"),
    "a loop": (lambda m, b: sum(one_by_one(m, b)) / len(b.x), "mean"),
    "a stacked loop": (lambda m, b: torch.stack(one_by_one(m, b)).sum(), "sum"),
    "chunks": (in_chunks, "mean"),
    "squeezed": (
        lambda m, b: (
            F.nll_loss(m(b.x).log_softmax(1), b.y)
            + (m(b.x)[:, :1].squeeze() * b.w.squeeze()).square().mean()
        ),
        "mean",
    ),
    "an unknown operation": (
        lambda m, b: F.multi_margin_loss(m(b.x).detach(), b.y) + m(b.x).square().nansum(),
        "sum",
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_any_cut_gives_the_loss_of_all_the_data(name):
    (model, batch), (loss, reduction) = problem(), LOSSES[name]
    if name == "a hidden mask":
        # The weights are the mask, and no example of the first batch is masked.
        batch.w = 1 - batch.rare.double()
    expected = hessian(model, loss(model, batch))
    assert_hessian(expected, model, cut(batch), loss, reduction)
    assert_hessian(expected, model, cut(batch)[::-1], loss, reduction)
    assert_hessian(expected, model, cut(batch, 11), loss, reduction)


@pytest.mark.parametrize("name", ["a multiple of a mean", "half a sum", "weights of examples"])
def test_batches_of_one_example(name):
    (model, batch), (loss, reduction) = problem(6), LOSSES[name]
    assert_hessian(hessian(model, loss(model, batch)), model, cut(batch, 1), loss, reduction)


@pytest.mark.parametrize("name", ["a term of rare examples", "stacked", "half a sum"])
def test_traces_and_diagonals_share_the_rule(name):
    (model, batch), (loss, reduction) = problem(), LOSSES[name]
    expected = hessian(model, loss(model, batch))
    with enumerated():
        trace = rla.hessian_trace(model, cut(batch), batch_loss=loss, probes=2, seed=0)
    oracle.assert_blocks(trace, oracle.block_traces(model, expected), share=0)
    diagonal = rla.hessian_diagonal(model, cut(batch), batch_loss=loss, probes=20, seed=0)
    assert (diagonal.value - expected.diagonal()).norm() < 2 * diagonal.stderr.norm()
    assert trace.reduction == diagonal.reduction == reduction


@pytest.mark.parametrize("divisor", [len, lambda mask: mask.sum().clamp(min=1)])
def test_a_lone_masked_example_counts_only_if_the_examples_are_the_divisor(divisor):
    model, batch = problem(9)
    batch.rare = torch.arange(9) < 8

    def loss(m, b):
        return (each(m, b) * b.rare).sum() / divisor(b.rare)

    assert_hessian(hessian(model, loss(model, batch)), model, cut(batch, 4), loss, "mean")


def test_masked_means_over_batches_of_many_lengths():
    model, _ = problem()
    data = [(torch.randn(3, length, 2).double(), torch.ones(3, length)) for length in range(2, 14)]

    def loss(m, b):
        return (m(b[0]).square().sum(2) * b[1]).mean()

    whole = [torch.cat(column, 1) for column in zip(*data, strict=True)]
    assert_hessian(hessian(model, loss(model, whole)), model, data, loss, "mean")


class Sealed:
    """A batch that shows no tensors, and so cannot be cut."""

    def __init__(self, batch):
        self.open = lambda: batch


@pytest.mark.parametrize("sizes", [CUT, 11])
@pytest.mark.parametrize(
    "name",
    ["a multiple of a mean", "half a sum", "weights of examples", "a squared norm", "stacked"],
)
def test_batches_that_cannot_be_cut(name, sizes):
    (model, batch), (loss, reduction) = problem(), LOSSES[name]
    data = list(map(Sealed, cut(batch, sizes)))
    expected = hessian(model, loss(model, batch))
    assert_hessian(expected, model, data, lambda m, b: loss(m, b.open()), reduction)


def contrastive(m, b):
    return F.cross_entropy(m(b.x) @ m(b.x + 0.1).T, torch.arange(len(b.x)))


COUPLED = {
    "root mean square": lambda m, b: size(m, b).sqrt(),
    "norm": lambda m, b: m(b.x).norm(),
    "dice": lambda m, b: 1 - (m(b.x)[:, 0].sigmoid() * b.w).sum() / (m(b.x).sigmoid().sum() + 1),
    "contrastive": contrastive,
    "one coupled term": lambda m, b: ce(m, b) + 1e-3 * m(b.x).mean(0).square().sum(),
}


@pytest.mark.parametrize("name", COUPLED)
def test_a_loss_that_is_no_sum_is_averaged_over_batches_with_one_warning(name):
    (model, batch), loss = problem(), COUPLED[name]
    data = cut(batch, 12)
    expected = hessian(model, sum(loss(model, b) for b in data) / len(data))
    with pytest.warns(UserWarning, match="no sum over examples.*reduction=") as caught:
        H = rla.Hessian(model, data, batch_loss=loss)
        oracle.assert_close(H.to_dense(), expected)
        H.to_dense()
    assert [warning.filename for warning in caught] == [__file__]
    assert H.reduction == "mean of batches"
    assert_hessian(3 * expected, model, data, loss, "sum", reduction="sum")
    assert_hessian(hessian(model, loss(model, batch)), model, batch, loss, "single batch")


NOISES = {
    "normal": lambda f: f + torch.randn_like(f),
    "gamma": lambda f: torch.distributions.Gamma(f.exp(), 1.0).rsample(),
    "dropout": lambda f: F.dropout(f),
    "gumbel": lambda f: F.gumbel_softmax(f),
    "labels": lambda f: f.gather(1, torch.multinomial(f.softmax(1), 1)),
    "permutation": lambda f: f + f[torch.randperm(len(f))],
}


def reduction_of(model, data, loss, eval_mode=True, reduction=None):
    objective = Objective(model, None, loss, None, eval_mode)
    with objective.active():
        return DataLoss(objective, Batches(data), "hessian", reduction, 0, False).reduction


@pytest.mark.parametrize("noise", NOISES)
def test_a_loss_that_draws_noise(noise):
    model, batch = problem()

    def total(m, b):
        return NOISES[noise](m(b.x)).square().sum() - 0.5 * m(b.x).cos().sum()

    for loss, name in [(total, "sum"), (lambda m, b: total(m, b) / len(b.x), "mean")]:
        reduction = reduction_of(model, cut(batch, 11), loss)
        assert reduction.name == name
        # Only a trial under shared draws shows that the parts add up.
        assert reduction.can_cut(batch) == (noise != "permutation")
    noisy = reduction_of(model, cut(batch, 11), lambda m, b: total(m, b).sqrt())
    assert noisy.name == "mean of batches"


def test_terms_of_the_training_mode_and_batch_norm():
    model, batch = problem()
    model.insert(1, nn.BatchNorm1d(3).double())

    def loss(m, b):
        return ce(m, b, "sum") + (size(m, b) if m.training else 0)

    reduction = reduction_of(model, cut(batch, 11), loss, eval_mode=False)
    assert reduction.name == "mixed" and not reduction.can_cut(batch)


def test_a_weight_that_each_batch_brings_is_no_count():
    model, batch = problem()
    data = list(zip(cut(batch), (1.0, 0.25, 3.0, 2.0), strict=True))
    whole = sum(beta * ce(model, b, "sum") for b, beta in data) / len(batch.x)
    assert_hessian(hessian(model, whole), model, data, lambda m, b: b[1] * ce(m, b[0]), "mean")


def test_a_count_that_each_batch_brings():
    model, batch = problem()
    expected = hessian(model, ce(model, batch))

    def loss(m, b):
        return ce(m, b["data"], "sum") / b["count"]

    own = [{"data": b, "count": len(b.x)} for b in cut(batch, 11)]
    assert_hessian(expected, model, own, loss, "mean")
    assert_hessian(expected, model, [b | {"count": 33} for b in own], loss, "sum")


def test_sequences_normalized_by_their_lengths():
    model, _ = problem()
    x, y = torch.randn(9, 5, 2).double(), torch.randint(3, (9, 5))
    mask = (torch.arange(5) < torch.randint(2, 6, (9, 1))).double()

    def loss(m, b):
        return (
            (F.cross_entropy(m(b[0]).mT, b[1], reduction="none") * b[2]).sum(1) / b[2].sum(1)
        ).mean()

    data = list(zip(x.split(4), y.split(4), mask.split(4), strict=True))
    assert_hessian(hessian(model, loss(model, (x, y, mask))), model, data, loss, "mean")


@pytest.mark.parametrize("recurrent", [False, True])
def test_time_first_batches(recurrent):
    model, _ = problem()
    x, y = torch.randn(5, 12, 2).double(), torch.randint(3, (5, 12))

    def loss(m, b):
        logits = m(b[0].cumsum(0) if recurrent else b[0]).flatten(0, 1)
        return F.cross_entropy(logits, b[1].flatten(), reduction="sum") / b[1].shape[1]

    def pieces(size, copy):
        return [(copy(a), copy(b)) for a, b in zip(x.split(size, 1), y.split(size, 1), strict=True)]

    expected = hessian(model, loss(model, (x, y)))
    assert_hessian(expected, model, pieces(4, lambda t: t), loss, "mean")
    assert_hessian(expected, model, pieces(7, torch.clone), loss, "mean")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_hessian(expected, model, pieces(4, torch.clone), loss)
    # Nothing tells those of a pointwise model from batch-first ones that are divided by time.
    assert len(caught) == (not recurrent)


def test_a_time_first_network_whose_dropout_cannot_be_shared():
    torch.manual_seed(0)
    model = nn.GRU(2, 3, 2, dropout=0.3)
    data = [(torch.randn(7, 6, 2),) for _ in range(2)]

    def loss(m, b):
        return m(b[0])[0].square().sum() / b[0].shape[1]

    reduction = reduction_of(model, data, loss, eval_mode=False)
    assert (reduction.name, reduction.axis) == ("mean", 1)


def test_batch_first_sums_that_are_divided_by_time():
    model, _ = problem()
    x = torch.randn(12, 5, 2).double()

    def loss(m, b):
        return m(b[0]).square().sum() / 5

    for data in ([(part,) for part in x.split(4)], DataLoader(TensorDataset(x), 4)):
        assert_hessian(hessian(model, loss(model, (x,))), model, data, loss, "sum")


@pytest.mark.parametrize("source", [list, iter])
@pytest.mark.parametrize("sizes", [33, 8, 1])
def test_the_empirical_fisher_under_class_weights_and_padding(sizes, source):
    model, batch = problem()
    criterion = nn.CrossEntropyLoss(CLASSES, ignore_index=1)
    losses = ce(model, batch, "none", weight=CLASSES, ignore_index=1)
    losses = losses / (CLASSES[batch.y] * (batch.y != 1)).mean()
    G = torch.stack([oracle.flat_gradient(loss, list(model.parameters())) for loss in losses])
    data = [(b.x, b.y) for b in cut(batch, sizes)]
    fisher = rla.EmpiricalFisher(model, source(data), criterion)
    oracle.assert_close(fisher @ G[0], G.T @ (G @ G[0]) / len(G))
    with enumerated():
        trace = rla.hessian_trace(
            model, source(data), criterion, curvature="empirical_fisher", probes=2
        )
    oracle.assert_close(trace.value, G.square().sum() / len(G))


def test_a_generator_starts_again_if_a_batch_refutes_the_rule(monkeypatch):
    model, batch = problem()

    def diagonal():
        return rla.hessian_diagonal(model, iter(cut(batch)), batch_loss=if_any, probes=30, seed=0)

    found, expected = diagonal(), hessian(model, if_any(model, batch)).diagonal()
    assert (found.value - expected).norm() < 2 * found.stderr.norm() < 0.2 * expected.norm()
    assert found.reduction == "mixed"
    monkeypatch.setattr(weighing, "_KEPT_IN_CASE", 0)
    with pytest.warns(UserWarning, match="cannot be read again.*reduction="):
        assert diagonal().reduction == "unsettled"


def test_a_mean_under_a_kink_adds_up_only_on_one_side_of_it():
    model, batch = problem()

    def loss(m, b):
        return (size(m, b) + b.rare.double().mean() * 100).clamp(max=5)

    batch.rare[:] = False
    assert_hessian(hessian(model, loss(model, batch)), model, cut(batch), loss, "mean")
    batch.rare[20:] = True
    data = cut(batch, 12)
    with pytest.warns(UserWarning, match="no sum over examples"):
        assert_hessian(hessian(model, loss(model, data[0])) / 3, model, data, loss)


def test_the_rule_costs_a_few_examples_and_can_be_kept():
    model, batch = problem(200)
    rows, data, cache = [], cut(batch, 50), RuleCache()
    model.register_forward_hook(lambda module, args, out: rows.append(len(out)))

    def extra(data, *criterion, **options):
        rows.clear()
        rla.Hessian(model, data, *criterion, **options) @ torch.ones(21).double()
        return sum(rows) - 200

    def two_means(m, b):
        return F.cross_entropy(logits := m(b.x), b.y) + logits.square().mean() + penalty(m)

    pairs = [(b.x, b.y) for b in data]
    for criterion in (
        nn.NLLLoss(),
        F.cross_entropy,
        functools.partial(F.nll_loss, reduction="sum"),
    ):
        assert extra(pairs, criterion) == 0
    assert extra(batch, batch_loss=two_means) == 0
    assert extra(data, batch_loss=two_means, reduction=cache) == 10
    assert extra(data, batch_loss=two_means, reduction=cache) == 0


@pytest.mark.parametrize("name", ["half a sum", "divided by the weights"])
def test_the_parts_of_a_single_batch_add_up_if_it_can_be_cut(name):
    (model, batch), (loss, _) = problem(), LOSSES[name]
    reduction, params = reduction_of(model, batch, loss), list(model.parameters())
    assert reduction.can_cut(batch) and reduction.averages
    total, weights = 0, 0
    for rows in torch.arange(33).split(20):
        part = take(batch, rows, reduction.axis)
        value = loss(model, part)
        ((_, unscaled),) = reduction_of(model, part, loss).weigh(value, part)[0]
        ((_, coefficient),), weight = reduction.weigh(value, part)
        total, weights = total + value * weight * coefficient / unscaled, weights + weight
    expected = oracle.flat_gradient(loss(model, batch), params)
    oracle.assert_close(oracle.flat_gradient(total / weights, params), expected)
    assert not reduction_of(model, batch, contrastive).can_cut(batch)


def rank_weights(model, loss, data):
    """Each rank's weight, with the exchange between the ranks played back."""
    sent, params = [], list(model.parameters())

    class Played(Group):
        def gather(self, value):
            return sent if len(sent) == len(data) else sent.append(value) or [value]

    found = []
    for rank in 2 * list(range(len(data))):
        group = Played()
        group.rank = rank if len(sent) == len(data) else 0
        found.append(rank_weight(group, loss(model, data[rank]), params))
    return found[len(data) :]


@pytest.mark.parametrize("sizes", [(20, 0, 12, 1), 11])
@pytest.mark.parametrize(
    "loss",
    [
        lambda m, b: 100 * ce(m, b, ignore_index=0) + penalty(m),
        lambda m, b: ce(m, b, label_smoothing=0.1),
        lambda m, b: F.cross_entropy(m(b.x), F.one_hot(b.y, 3).double()),
        lambda m, b: ce(m, b, "sum") - 0.5 * m(b.x).cos().sum(),
        *(LOSSES[name][0] for name in ("weights of examples", "divided by the weights")),
    ],
)
def test_the_weights_of_an_optimizers_ranks(loss, sizes):
    model, batch = problem()
    data = cut(batch, sizes)
    found = rank_weights(model, loss, data)
    total = sum(
        weight * loss(model, b) for (weight, _), b in zip(found, data, strict=True) if weight
    )
    oracle.assert_close(total, loss(model, batch))
    assert not any(doubt for _, doubt in found)


def test_ranks_whose_losses_have_no_one_weight():
    model, batch = problem()
    for loss in (COUPLED["norm"], LOSSES["stacked"][0]):
        found = rank_weights(model, loss, cut(batch, 20))
        assert all(weight == 0.5 and doubt for weight, doubt in found)
