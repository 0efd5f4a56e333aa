import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.ranks import on_ranks


def problem():
    torch.manual_seed(0)
    return zoo.mlp().double(), torch.randn(30, 4, dtype=torch.float64), torch.randint(3, (30,))


def shard(x, y, sizes, rank):
    """Batches of at most eight; none for an empty shard."""
    x, y = x.split(sizes)[rank], y.split(sizes)[rank]
    return list(zip(x.split(8), y.split(8), strict=True)) if len(x) else []


@pytest.mark.parametrize("sizes", [(26, 4), (0, 19, 11)])
def test_every_rank_gets_the_answer_for_all_the_data(sizes):
    def work(rank, size):
        plain, x, y = problem()
        model, data = DistributedDataParallel(plain), shard(x, y, sizes, rank)
        torch.manual_seed(rank)
        monitor = rla.TraceMonitor(model, F.cross_entropy, probes=30, top_eigenvalue=True)
        H = rla.Hessian(plain, data, F.cross_entropy, group=dist.group.WORLD)
        results = {
            "dense": H.to_dense(),
            "black box": rla.trace(H, matvecs=20, seed=0).value,
            "eigenvalues": rla.eigsh(H, 2, seed=0).eigenvalues,
            "trace": rla.hessian_trace(model, data, F.cross_entropy, rtol=0.08),
            "diagonal": rla.hessian_diagonal(model, data, F.cross_entropy, probes=40),
            "monitor": monitor.step(data),
        }
        with pytest.raises(ValueError, match="same int seed"):
            rla.trace(H, matvecs=20)
        # DDP's own gradients are still averaged afterwards.
        F.cross_entropy(model(x[rank::size]), y[rank::size]).backward()
        return results | {"gradient": plain[0].weight.grad}

    model, x, y = problem()
    dense = oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y))
    first, *others = on_ranks(len(sizes), work)
    for other in others:
        for name, result in other.items():
            assert torch.equal(*(getattr(r, "value", r) for r in (result, first[name]))), name
    oracle.assert_close(first["dense"], dense)
    top = torch.linalg.eigvalsh(dense).flip(0)
    oracle.assert_close(first["eigenvalues"], top[:2])
    oracle.assert_close(first["black box"], dense.trace(), 0.5)
    for name in ("trace", "monitor"):
        oracle.assert_blocks(first[name], oracle.block_traces(model, dense))
    assert first["trace"].stderr <= 0.08 * first["trace"].value
    oracle.assert_close(first["monitor"].top_eigenvalue, top[0], 5e-3)
    diagonal = first["diagonal"]
    assert (diagonal.value - dense.diagonal()).norm() < 2 * diagonal.stderr.norm()
    F.cross_entropy(model(x), y).backward()
    oracle.assert_close(first["gradient"], model[0].weight.grad)


def test_a_term_that_one_rank_meets_late_is_weighed_on_all():
    def loss(m, batch):
        logits, y = m(batch[0]), batch[1]
        rare = logits[y == 2].square().mean() if (y == 2).any() else 0
        return F.cross_entropy(logits, y) + rare

    def ordered():
        model, x, y = problem()
        return model, x, y.sort().values

    def work(rank, size):
        model, x, y = ordered()
        data = shard(x, y, (5, 25), rank)
        return rla.Hessian(model, data, batch_loss=loss, group=dist.group.WORLD).to_dense()

    model, x, y = ordered()
    for found in on_ranks(2, work):
        oracle.assert_close(found, oracle.dense_hessian(model, lambda m: loss(m, (x, y))))


def test_an_error_on_one_rank_is_raised_on_all():
    def work(rank, size):
        model, x, y = problem()
        model, data = DistributedDataParallel(model), shard(x, y, (10, 20), rank)
        if rank:
            data[2][0][0] = torch.nan
        calls = [
            lambda data: rla.hessian_trace(model, data, F.cross_entropy, rtol=0.2),
            lambda data: rla.hessian_diagonal(model, data, F.cross_entropy, probes=2),
            lambda data: rla.GaussNewton(model, data, F.cross_entropy).to_dense(),
            lambda data: rla.TraceMonitor(model, F.cross_entropy, on_error="raise").step(data),
        ]
        for call in calls:
            with pytest.raises(ValueError, match="loss is nan"):
                call(data)
            with pytest.raises(TypeError, match="data must be"):
                call(3 if rank else data)
            with pytest.raises(ValueError, match="no batches"):
                call([])
        return float(calls[0](data[:1]))

    first, second = on_ranks(2, work)
    assert first == second
