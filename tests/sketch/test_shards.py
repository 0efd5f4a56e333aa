"""What sketching a matrix whose rows are spread over several processes relies on."""

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

from tests.ranks import on_ranks
from tests.sketch.families import FAMILIES, K, N
from torch_randnla import sketch
from torch_randnla.sketch import families

F64 = torch.float64


def test_ranks_sketch_their_own_rows_of_a_dtensor():
    # Three ranks hold 34, 34 and 32 of 100 rows, and 2, 2 and none of 4.
    matrices = [torch.randn(n, 3, dtype=dtype) for n in (100, 4) for dtype in (F64, torch.cdouble)]
    cases = [(make(len(A), 4), A) for make in FAMILIES.values() for A in matrices]

    def work(rank, size):
        from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh

        mesh, results = init_device_mesh("cpu", (size,)), []
        for S, A in cases:
            rows = distribute_tensor(A, mesh, [Shard(0)]).to_local()
            start = min(rank * -(-len(A) // size), len(A))
            mine = S.columns(start, start + len(rows))
            dist.all_reduce(Y := mine @ rows)
            results.append((Y, mine.H @ Y))
        return results

    for (S, A), *ranks in zip(cases, *on_ranks(3, work), strict=True):
        D = S.to_dense(A.dtype)
        for Y, _ in ranks:
            assert_close(Y, D @ A)
        assert_close(torch.cat([back for _, back in ranks]), D.mH @ D @ A)


@pytest.mark.parametrize(
    "name", ["SparseSign", "CountSketch", "SRHT", "Gaussian", "Rademacher", "RowSampling"]
)
def test_a_shard_of_a_trillion_rows_costs_only_its_own(name):
    part = FAMILIES[name](2**40, K).columns(2**39 - 7, 2**39 - 7 + N)
    A, Y = torch.randn(N, 3, dtype=F64), torch.randn(K, 3, dtype=F64)
    D = (part.T @ torch.eye(K, dtype=F64)).T
    assert_close(part @ A, D @ A)
    assert_close(part.T @ Y, D.T @ Y)
    assert_close(part.to_dense(F64), D)


def test_the_fjlt_pads_a_few_vectors_at_a_time(monkeypatch):
    part, x = sketch.FJLT(N, K).columns(3, 20), torch.randn(3, 17, 5, dtype=F64)
    D, sizes, sampled = part.to_dense(F64), [], families.ops.sampled
    monkeypatch.setattr(families, "LARGE_TEMPORARY", 70)
    monkeypatch.setattr(
        families.ops, "sampled", lambda x, *rest: sizes.append(x.numel()) or sampled(x, *rest)
    )
    assert_close(part @ x, D @ x)
    assert_close(part.T @ x[:, :K], D.T @ x[:, :K])
    assert max(sizes) <= 70
