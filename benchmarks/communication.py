"""The bytes that one rank hands to collectives in a call, as the data grow."""

import contextlib
import pickle
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

import torch_randnla as rla
from benchmarks.harness import parse, print_table
from benchmarks.least_squares import problem
from tests.ranks import on_ranks

RANKS, COLUMNS = 2, 100
ROWS, EXAMPLES = (10_000, 100_000, 1_000_000), (1000, 10_000, 100_000)


@contextlib.contextmanager
def counting():
    """Yields a list that gets the size in bytes of each collective."""
    sizes, all_reduce, all_gather_object = [], dist.all_reduce, dist.all_gather_object

    def reduce(tensor, *args, **kwargs):
        sizes.append(tensor.nbytes)
        return all_reduce(tensor, *args, **kwargs)

    def gather(values, value, *args, **kwargs):
        sizes.append(len(pickle.dumps(value)))
        return all_gather_object(values, value, *args, **kwargs)

    # The profiler sees every collective, so it proves that none took another way.
    with (
        mock.patch.multiple(dist, all_reduce=reduce, all_gather_object=mock.Mock(wraps=gather)),
        torch.profiler.profile() as profile,
    ):
        yield sizes
        # One object takes two collectives: its length, and its bytes.
        expected = len(sizes) + dist.all_gather_object.call_count
    seen = sum(event.name.startswith("c10d::") for event in profile.events())
    assert seen == expected, f"{seen} collectives ran, but {expected} were counted."


def matrix_calls(rows):
    mesh = init_device_mesh("cpu", (RANKS,))
    A, b = (distribute_tensor(x, mesh, [Shard(0)]) for x in problem(rows, COLUMNS, 1e6))
    return {
        "`SparseSign(m, 400) @ A`": lambda: rla.sketch.SparseSign(rows, 400, seed=0) @ A,
        "`lstsq(A, b)`": lambda: rla.lstsq(A, b, seed=0),
        '`lstsq(A, b, "spir")`': lambda: rla.lstsq(A, b, "spir", seed=0),
        '`lstsq(A, b, "spir", sketch_size=1200)`': lambda: rla.lstsq(
            A, b, "spir", sketch_size=1200, seed=0
        ),
        '`lstsq(A, b, "direct")`': lambda: rla.lstsq(A, b, "direct"),
        "`qr(A)`": lambda: rla.qr(A, seed=0),
        "`svd(A, 10)`": lambda: rla.svd(A, 10, seed=0),
    }


def model_calls(examples):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(COLUMNS, 32), nn.ReLU(), nn.Linear(32, 10))
    x, y = torch.randn(examples, COLUMNS), torch.randint(10, (examples,))
    x, y = (t.chunk(RANKS)[dist.get_rank()] for t in (x, y))
    data, group = list(zip(x.split(500), y.split(500), strict=True)), dist.group.WORLD
    measured = model, data, F.cross_entropy
    H = rla.Hessian(*measured, group=group)
    monitor = rla.TraceMonitor(model, F.cross_entropy, group=group)

    def step(make, **options):
        probe = nn.Linear(COLUMNS, 1)
        optimizer = make(probe.parameters(), seed=0, group=group, **options)
        return lambda: optimizer.step(lambda: F.mse_loss(probe(x)[:, 0], y.float()))

    def preconditioned(params, **options):
        return rla.optim.Preconditioned(torch.optim.SGD(params, 0.1), **options)

    return {
        "`hessian_trace`": lambda: rla.hessian_trace(*measured, group=group),
        "`TraceMonitor.step`": lambda: monitor.step(data),
        "`H @ v`": lambda: H @ torch.ones(H.shape[0]),
        "`NewtonSketch.step`": step(rla.optim.NewtonSketch),
        "`NystromNewton.step`": step(rla.optim.NystromNewton),
        "`LevenbergMarquardt.step`": step(rla.optim.LevenbergMarquardt),
        "`Preconditioned.step`, with a refresh": step(preconditioned),
    }


def report(calls_for, amounts, unit):
    """A table of kilobytes and collectives. ``calls_for(amount)`` runs on every rank."""

    def work(rank, size):
        cells = {}
        for amount in amounts:
            for name, call in calls_for(amount).items():
                with counting() as sizes:
                    call()
                cells.setdefault(name, []).append(f"{sum(sizes) / 1e3:,.1f} kB in {len(sizes)}")
        return cells

    header = ["call", *(f"{amount:,} {unit}" for amount in amounts)]
    print_table(header, [[name, *cells] for name, cells in on_ranks(RANKS, work)[0].items()])


if __name__ == "__main__":
    tiny = parse().tiny
    print(f"{RANKS} ranks. A has {COLUMNS} columns of float64: {8 * COLUMNS} bytes a row.\n")
    report(matrix_calls, (1000,) if tiny else ROWS, "rows")
    print("The network has 3,562 parameters, and the optimizers' linear model 101.\n")
    report(model_calls, (200,) if tiny else EXAMPLES, "examples")
