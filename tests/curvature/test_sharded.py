"""Models under fully_shard."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.ranks import needs_fully_shard, on_ranks
from torch_randnla.curvature.shards import Shards


def problem(dtype=torch.float64):
    torch.manual_seed(0)
    model = nn.Sequential(zoo.mlp(outputs=4), nn.GELU(), nn.Linear(4, 2))
    y = torch.randint(2, (20,))
    y[3] = -100
    return model.to(dtype), torch.randn(20, 4).to(dtype), y


def sharded(model, mesh, **options):
    mesh = init_device_mesh("cpu", mesh, mesh_dim_names=("copy", "shard")[-len(mesh) :])
    fully_shard(model[0], mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def by_unit_vectors(model, batch):
    """The trace with each unit vector as a probe once, which leaves no sampling error."""
    params = list(model.parameters())
    sizes = [p.numel() for p in params]
    units = iter(torch.eye(sum(sizes), dtype=params[0].dtype) * sum(sizes) ** 0.5)

    def signs(shards, seed):
        return shards.cut(
            [x.view(p.shape) for x, p in zip(next(units).split(sizes), params, strict=True)]
        )

    with mock.patch.object(Shards, "signs", signs):
        return rla.hessian_trace(model, batch, F.cross_entropy, probes=sum(sizes))


def local_state(model):
    return [x.to_local().tolist() for p in model.parameters() for x in (p.detach(), p.grad)]


@pytest.mark.parametrize(
    ("mesh", "sizes", "dtype", "tolerance"),
    [((3,), (14, 0, 6), torch.float32, 1e-3), ((2, 1), (7, 13), torch.float64, 1e-6)],
)
@needs_fully_shard
def test_products_traces_and_eigenvalues(mesh, sizes, dtype, tolerance):
    V = torch.randn(59, 2, dtype=dtype)

    def work(rank, size):
        model, x, y = problem(dtype)
        model = sharded(model, mesh)
        F.cross_entropy(model(x), y).backward()
        before = local_state(model)
        x, y = x.split(sizes)[rank], y.split(sizes)[rank]
        data = list(zip(x.split(10), y.split(10), strict=True))
        monitor = rla.TraceMonitor(model, F.cross_entropy, top_eigenvalue=True, seed=rank)
        results = (
            rla.Hessian(model, data, F.cross_entropy) @ V,
            rla.hessian_trace(model, data, F.cross_entropy, params="2", rtol=0.1, seed=rank),
            monitor.step(data).top_eigenvalue,
            by_unit_vectors(model, (x, y)),
        )
        assert local_state(model) == before
        return results

    model, x, y = problem()
    dense = oracle.dense_hessian(model, lambda m: F.cross_entropy(m(x), y))
    (product, trace, top, exact), *others = on_ranks(len(sizes), work)
    assert all(
        torch.equal(p, product) and t.value == trace.value and e == top for p, t, e, _ in others
    )
    oracle.assert_close(product.double(), dense @ V.double(), tolerance)
    oracle.assert_blocks(exact, oracle.block_traces(model, dense), tolerance, share=0)
    last = {name: x for name, x in oracle.block_traces(model, dense).items() if name[0] == "2"}
    oracle.assert_blocks(trace, last, tolerance)
    assert trace.converged and trace.stderr <= 0.1 * trace.value
    assert set(trace.paths.values()) == {"differences"} and "differences" in trace.table()
    oracle.assert_close(top.double(), torch.linalg.eigvalsh(dense)[-1], 5e-3)


def several_terms(m, batch):
    logits, (_, y) = m(batch[0]), batch
    return torch.stack([F.cross_entropy(logits, y), 0.1 * logits.square().sum()]).sum()


@needs_fully_shard
def test_a_loss_whose_terms_add_up_in_different_ways():
    v = torch.randn(59, dtype=torch.float64)

    def work(rank, size):
        model, x, y = problem()
        x, y = x.split((13, 7))[rank], y.split((13, 7))[rank]
        data = list(zip(x.split(10), y.split(10), strict=True))
        H = rla.Hessian(sharded(model, (size,)), data, batch_loss=several_terms)
        return H @ v, H.reduction

    model, x, y = problem()
    dense = oracle.dense_hessian(model, lambda m: several_terms(m, (x, y)))
    for product, reduction in on_ranks(2, work):
        oracle.assert_close(product, dense @ v)
        assert reduction == "mixed"


@needs_fully_shard
def test_what_cannot_be_done_is_said_on_every_rank():
    def work(rank, size):
        model, x, y = problem(torch.float32)
        model = sharded(model, (size,))
        F.cross_entropy(model(x), y).backward()
        before = local_state(model)
        with pytest.raises(ValueError, match="loss is nan"):
            rla.hessian_trace(model, (x * (torch.nan if rank else 1), y), F.cross_entropy)
        for call in (rla.GaussNewton, rla.hessian_diagonal):
            with pytest.raises(ValueError, match="fully_shard"):
                call(model, (x, y), F.cross_entropy)
        assert local_state(model) == before
        policy = MixedPrecisionPolicy(torch.bfloat16)
        coarse = sharded(problem(torch.float32)[0], (size,), mp_policy=policy)
        with pytest.warns(rla.ConvergenceWarning, match="mixed precision"):
            return rla.hessian_trace(coarse, (x, y), F.cross_entropy, probes=2).converged

    assert on_ranks(2, work) == [False, False]


@needs_fully_shard
def test_gradient_sketches_jacobians_and_kronecker_factors_gather_the_weights():
    sizes, v = (13, 7), torch.randn(59, dtype=torch.float64)

    def results(model, x, y):
        sketches = rla.sketch_gradients(model, (x, y), F.cross_entropy, 32, 0, params=["0", "2"])
        assert not sketches.slow_paths
        K = rla.KroneckerFactored(model, (x, y), F.cross_entropy)
        return sketches.features, rla.Jacobian(model, x) @ v, K @ v, sketches.fingerprint

    def work(rank, size):
        model, x, y = problem()
        model = sharded(model, (size,))
        F.cross_entropy(model(x), y).backward()
        before = local_state(model)
        found = results(model, x.split(sizes)[rank], y.split(sizes)[rank])
        assert local_state(model) == before
        # The ranks took different numbers of passes, and must still train in step.
        J, optimizer = rla.Jacobian(model, x), torch.optim.SGD(model.parameters(), 0.1)
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        assert local_state(model) == before
        optimizer.step()
        with pytest.raises(RuntimeError, match="has changed since"):
            J @ v
        return found

    features, rows, product, fingerprint = results(*problem())
    found = list(zip(*on_ranks(len(sizes), work), strict=True))
    oracle.assert_close(torch.cat(found[0]), features, 1e-10)
    oracle.assert_close(torch.cat(found[1]), rows, 1e-10)
    for own in found[2]:
        oracle.assert_close(own, product, 1e-6)
    assert found[3] == (fingerprint, fingerprint)
