"""The optimizers on real processes. Each set of ranks is started once and runs every case."""

import functools
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tests.optim.problems import (
    ALL,
    flat,
    mse,
    network,
    preconditioned,
    regression,
    train,
    with_backward,
)
from tests.ranks import on_ranks
from torch_randnla.optim import LevenbergMarquardt, NewtonSketch

ROWS = {2: [slice(0, 200), slice(200, 300)], 3: [slice(0, 7), slice(0, 0), slice(7, 300)]}
STEPS = 3


def stepped(make, rows, group, loss=F.mse_loss, wrap=None, examples=False, **options):
    """The weights after some steps on these rows; with no group, on one process."""
    X, y = (data[rows] for data in regression())
    net = network()
    model = wrap(net) if wrap and group else net
    # Only the first rank's seed counts.
    seed = dist.get_rank() if group else 0
    optimizer = make(net.parameters(), seed=seed, group=None if wrap else group, **options)
    closure = with_backward(optimizer, lambda: loss(model(X), y))
    for _ in range(STEPS):
        optimizer.step(closure, examples=len(X) if examples and group else None)
    return flat(net)


def residuals(count, rows, group, **options):
    X, y = (
        data[rows][: count if rows.start is None else max(count - rows.start, 0)]
        for data in regression()
    )
    model = network()
    optimizer = LevenbergMarquardt(
        model.parameters(), weight_decay=0.1, seed=0, group=group, **options
    )
    for _ in range(STEPS):
        optimizer.step(lambda: model(X) - y if len(X) else None)
    return flat(model)


def without_closure(rows, group):
    (X, y), model = (data[rows] for data in regression()), network()
    loss = mse(model, X, y)
    optimizer = preconditioned(model.parameters(), seed=0, group=group, curvature_loss=loss)
    for _ in range(STEPS):
        with_backward(optimizer, loss)()
        optimizer.step(examples=len(X))
    return flat(model)


def ignoring(z, y):
    return F.cross_entropy(z, torch.where(y[:, 0] > 0.5, -100, y.argmax(1)))


def unreadable(z, y):
    return torch.linalg.vector_norm(z - y).square() * (1 / max(len(z), 1))


partial = functools.partial
CASES = {
    **{f"{name}, group": partial(stepped, make) for name, make in ALL.items()},
    **{
        f"{name}, DDP": partial(stepped, make, wrap=DistributedDataParallel)
        for name, make in ALL.items()
    },
    "a total": partial(
        stepped, ALL["NystromNewton"], loss=partial(F.mse_loss, reduction="sum"), weight_decay=1
    ),
    "ignored targets": partial(stepped, NewtonSketch, loss=ignoring, weight_decay=0.01),
    "given counts": partial(stepped, ALL["NystromNewton"], loss=unreadable, examples=True),
    "subsampled": partial(stepped, NewtonSketch, sketch="row_sampling"),
    "less": partial(stepped, NewtonSketch, sketch="less"),
    "many residuals": partial(residuals, 300),
    "few residuals": partial(residuals, 12),
    "sketched residuals": partial(residuals, 300, exact_size=0),
    "no closure": without_closure,
}


def failure(make, call, rank, poison):
    """What a step does when the last rank's closure goes wrong at its given call."""
    (X, y), net, calls = regression(), network(), []
    model = DistributedDataParallel(net)
    optimizer = make(net.parameters(), group=dist.group.WORLD)

    def loss():
        calls.append(None)
        broken = rank == dist.get_world_size() - 1 and len(calls) == call
        if broken and not poison:
            raise ValueError("a bad batch")
        return mse(model, X, y * torch.nan if broken else y)()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            optimizer.step(with_backward(optimizer, loss))
            report = " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            report = str(error)
    weights = flat(net)
    optimizer.step(with_backward(optimizer, loss))
    return report, weights, flat(net)


def doubts(rank):
    """The warnings of two steps on a loss that is no sum over examples, and the weights."""
    (X, y), net = (data[ROWS[2][rank]] for data in regression()), network()
    optimizer = ALL["NystromNewton"](net.parameters(), seed=0, group=dist.group.WORLD)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(optimizer, lambda: F.mse_loss(net(X), y).sqrt(), 2)
    return [str(warning.message) for warning in caught], flat(net)


def ddp_still_averages(rank):
    model = DistributedDataParallel(nn.Linear(1, 1))
    NewtonSketch(model.parameters()).step(mse(model, torch.ones(2, 1), torch.ones(2, 1)))
    model(torch.tensor([float(rank)])).backward()
    return float(model.module.weight.grad)


FAILURES = [
    (name, call, poison)
    for name in ALL
    for call in ((1,) if name == "Preconditioned" else (1, 2))
    for poison in (False, True)
]


@functools.cache
def results(size):
    def work(rank, size):
        found = {name: case(ROWS[size][rank], dist.group.WORLD) for name, case in CASES.items()}
        if size == 2:
            found |= {key: failure(ALL[key[0]], key[1], rank, key[2]) for key in FAILURES}
            found["doubts"] = doubts(rank)
            found["averaged"] = ddp_still_averages(rank)
        return found

    return on_ranks(size, work)


@pytest.mark.parametrize("size", ROWS)
@pytest.mark.parametrize("case", CASES)
def test_unequal_and_empty_shards_match_one_process(case, size):
    first, *others = (found[case] for found in results(size))
    assert all(torch.equal(first, other) for other in others)
    assert_close(first, CASES[case](slice(None), None))


@pytest.mark.parametrize("key", FAILURES, ids=str)
def test_a_failure_on_one_rank_is_handled_by_all(key):
    _, call, poison = key
    first, second = (found[key] for found in results(2))
    for report, weights, later in (first, second):
        if poison and call == 2:
            # Only that rank's own line search would have shortened the step.
            assert not report and not torch.equal(weights, flat(network()))
        else:
            assert ("NaN or Inf" if poison else "a bad batch") in report
            assert torch.equal(weights, flat(network()))
        assert torch.equal(later, first[2]) and not torch.equal(later, weights)


def test_a_loss_that_hides_its_count_is_averaged_with_one_warning():
    (X, y), net = regression(), network()
    optimizer = ALL["NystromNewton"](net.parameters(), seed=0)
    train(optimizer, lambda: sum(F.mse_loss(net(X[r]), y[r]).sqrt() for r in ROWS[2]) / 2, 2)
    for found in results(2):
        (message,), weights = found["doubts"]
        assert "examples=" in message
        assert_close(weights, flat(net))


def test_ddp_is_left_as_it_was():
    assert [found["averaged"] for found in results(2)] == [0.5, 0.5]
