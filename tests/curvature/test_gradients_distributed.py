"""Gradient sketches, influence and Kronecker factors on two ranks, against one process."""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_randnla as rla
from tests.curvature import zoo
from tests.ranks import on_ranks


def problem():
    torch.manual_seed(0)
    return zoo.mlp().double(), torch.randn(30, 4, dtype=torch.float64), torch.randint(3, (30,))


def test_each_rank_gets_its_own_rows_and_the_factors_of_all():
    def work(rank, size):
        plain, x, y = problem()
        model, own = DistributedDataParallel(plain), [t.split((19, 11))[rank] for t in (x, y)]
        data = list(zip(own[0].split(8), own[1].split(8), strict=True))
        torch.manual_seed(rank)
        train = rla.sketch_gradients(model, data, F.cross_entropy, 16)
        query = rla.sketch_gradients(plain, (x[:2], y[:2]), F.cross_entropy, 16, train.seed)
        scores = rla.influence(train, query, group=dist.group.WORLD)
        return train, scores, rla.KroneckerFactored(model, data, F.cross_entropy).to_dense()

    sketches, scores, factored = zip(*on_ranks(2, work), strict=True)
    model, x, y = problem()
    whole = rla.sketch_gradients(model, (x, y), F.cross_entropy, 16, sketches[0].seed)
    assert_close(torch.cat([part.features for part in sketches]), whole.features)
    assert_close(torch.cat(scores, 1), rla.influence(whole, whole[:2]))
    assert torch.equal(*factored)
    assert_close(factored[0], rla.KroneckerFactored(model, (x, y), F.cross_entropy).to_dense())
