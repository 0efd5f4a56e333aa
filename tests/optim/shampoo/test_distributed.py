"""Several real processes against one."""

import contextlib

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.optim.shampoo.problems import (
    batch,
    flat,
    network,
    noise,
    shampoo,
    steps_for,
    train,
    trained,
)
from tests.ranks import needs_fully_shard, on_ranks
from torch_randnla.optim import SketchedShampoo

pytestmark = pytest.mark.filterwarnings("ignore:.*single process")


class Traffic(TorchDispatchMode):
    """Records the size of every exchange."""

    def __enter__(self):
        self.sizes = []
        return super().__enter__()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if "c10d" in op.namespace:
            self.sizes.append(args[0][0].numel())
        return op(*args, **(kwargs or {}))


def whole(model):
    return torch.cat([p.full_tensor().detach().flatten() for p in model.parameters()])


def save(model, optimizer, folder, **options):
    weights, state = get_state_dict(model, optimizer, options=StateDictOptions(**options))
    dcp.save({"model": weights, "optimizer": state}, checkpoint_id=folder)


def load(model, optimizer, folder, **options):
    options = StateDictOptions(**options)
    weights, state = get_state_dict(model, optimizer, options=options)
    loaded = {"model": weights, "optimizer": state}
    dcp.load(loaded, checkpoint_id=folder)
    states = {"model_state_dict": loaded["model"], "optim_state_dict": loaded["optimizer"]}
    set_state_dict(model, optimizer, **states, options=options)


@pytest.mark.parametrize("flatten", [False, True])
def test_a_distributed_checkpoint_resumes_exactly(tmp_path, flatten):
    model = network(torch.bfloat16)
    optimizer = shampoo(model)
    save(train(model, optimizer, 5), optimizer, tmp_path, flatten_optimizer_state_dict=flatten)
    model = network(torch.bfloat16)
    optimizer = shampoo(model, lr=1.0)
    load(model, optimizer, tmp_path, flatten_optimizer_state_dict=flatten)
    assert torch.equal(flat(train(model, optimizer, 13, 5)), flat(trained(13, torch.bfloat16)))


def replicated(rank, size):
    model = nn.parallel.DistributedDataParallel(network())
    torch.manual_seed(rank)
    optimizer = shampoo(model)
    sizes = []
    for step in range(13):
        optimizer.zero_grad()
        model(batch(step)[rank::size]).backward()
        with Traffic() as traffic:
            optimizer.step()
        sizes += traffic.sizes
    return flat(model), sizes


def fully_sharded(rank, size, folder):
    def build():
        model = fully_shard(network(), mesh=init_device_mesh("cpu", (size,)))
        return model, shampoo(model)

    model, optimizer = build()
    save(train(model, optimizer, 9, rows=slice(rank, None, size)), optimizer, folder)
    train(model, optimizer, 13, 9, slice(rank, None, size))
    resumed, resumed_optimizer = build()
    load(resumed, resumed_optimizer, folder)
    train(resumed, resumed_optimizer, 13, 9, slice(rank, None, size))
    assert torch.equal(whole(resumed), whole(model))
    roots = [optimizer.inverse_root(p, p.detach()).full_tensor() for p in model.parameters()]
    return whole(model), roots


def placed(gradients, mesh, placements, **options):
    """The sum of the steps of a sharded parameter, and the largest exchange."""
    weight = nn.Parameter(distribute_tensor(torch.zeros_like(gradients[0]), mesh, placements))
    optimizer, largest = SketchedShampoo([weight], lr=1.0, weight_decay=0, rank=2, **options), 0
    for step, gradient in enumerate(gradients):
        weight.grad = distribute_tensor(gradient, mesh, placements)
        with Traffic() if step == 1 else contextlib.nullcontext() as traffic:
            optimizer.step()
        largest = max(traffic.sizes) if traffic else largest
    assert_close(-weight.full_tensor(), steps_for(gradients, rank=2, **options)[0].sum(0))
    return largest


def layouts(size):
    line, grid = init_device_mesh("cpu", (size,)), init_device_mesh("cpu", (2, size // 2))
    gradients = noise(3, 21, 30)
    gradients[2, 0, 0] = torch.nan  # Only one rank sees it.
    assert placed(gradients, line, [Shard(0)]) == 30 * 2
    placed(gradients, line, [Shard(0)], route="adamw")
    placed(gradients, grid, [Shard(0), Shard(1)])
    placed(gradients, grid, [Replicate(), Shard(0)])
    placed(noise(2, 4, 5, 3, 3), line, [Shard(1)])
    placed(noise(2, 3, 5, 6), grid, [Shard(0), Shard(2)], route="stack")
    with pytest.raises(ValueError, match="by rows or columns"):
        placed(noise(2, 4, 5, 4, 4), line, [Shard(3)])


def sharded_over_tensor_parallel(size):
    def build():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 4)).double()

    mesh = init_device_mesh("cpu", (2, size // 2), mesh_dim_names=("data", "tensor"))
    plan = {"0": ColwiseParallel(), "2": RowwiseParallel()}
    sharded = fully_shard(parallelize_module(build(), mesh["tensor"], plan), mesh=mesh["data"])
    single = build()
    for model in (sharded, single):
        optimizer = shampoo(model, route="matrix")
        for inputs in noise(2, 9, 6):
            optimizer.zero_grad()
            model(inputs).square().mean().backward()
            optimizer.step()
    assert_close(whole(sharded), flat(single))


@needs_fully_shard
def test_ddp_and_fsdp2_match_one_process(tmp_path):
    results = on_ranks(2, lambda *rank: (replicated(*rank), fully_sharded(*rank, tmp_path)))
    model = network()
    optimizer = shampoo(model)
    expected = flat(train(model, optimizer, 13))
    expected_roots = [optimizer.inverse_root(p, p.detach()) for p in model.parameters()]
    for (weights, exchanges), (gathered, roots) in results:
        assert torch.equal(weights, results[0][0][0]) and not exchanges
        assert_close((weights, gathered, roots), (expected, expected, expected_roots))

    # What two ranks saved goes on in one process.
    model = network()
    optimizer = shampoo(model)
    load(model, optimizer, tmp_path)
    assert_close(flat(train(model, optimizer, 13, 9)), expected)


@needs_fully_shard
def test_every_way_of_sharding_matches_one_process():
    on_ranks(4, lambda rank, size: (layouts(size), sharded_over_tensor_parallel(size)))
