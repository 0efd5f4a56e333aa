"""A row-sharded DTensor in the sketches, lstsq, qr and svd, against one process."""

from unittest import mock

import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor

import torch_randnla as rla
from tests.ranks import on_ranks
from tests.solvers.problems import backward_error, conditioned, least_squares, relative


class Layout:
    """Unequal shards. Of three ranks, the second has none."""

    def __init__(self, rank, size):
        self.rank, self.mesh = rank, init_device_mesh("cpu", (size,))
        self.cuts = {2: [0, 0.7, 1], 3: [0, 0.004, 0.004, 1]}[size]

    def rows(self, x):
        return x[int(self.cuts[self.rank] * len(x)) : int(self.cuts[self.rank + 1] * len(x))]

    def shard(self, x):
        x = x.contiguous()
        return DTensor.from_local(
            self.rows(x), self.mesh, [Shard(0)], shape=x.shape, stride=x.stride()
        )

    def replicate(self, x):
        return DTensor.from_local(x, self.mesh, [Replicate()])


def replica(x):
    assert x.placements == (Replicate(),)
    return x.to_local()


def sketches(layout):
    A, m, kinds = torch.randn(600, 5).double(), 600, rla.sketch
    names = ("SparseSign", "CountSketch", "SRHT", "SRFT", "Gaussian", "Rademacher", "FJLT", "LESS")
    every = [getattr(kinds, name)(m, 16, seed=1) for name in names]
    every += [kinds.RowSampling(m, 16, torch.rand(m), 1), kinds.KhatriRao((20, 30), 16, 1)]
    for S in every:
        for x in (A, A[:, 0], A * (1 + 2j)):
            torch.testing.assert_close(replica(S @ layout.shard(x)), S.to_dense(x.dtype) @ x)
    S = every[0]
    torch.testing.assert_close(replica(S @ layout.shard(A.bfloat16())), S @ A.bfloat16())
    torch.testing.assert_close(replica(layout.shard(A).T @ S.T), A.T @ S.T)
    torch.testing.assert_close(replica(S.T @ (S @ layout.shard(A))), S.T @ (S @ A))
    for function in (kinds.sparse_sign, kinds.srht):
        along = function(layout.shard(A), 16, dim=0, seed=7 + layout.rank)
        torch.testing.assert_close(replica(along), function(A, 16, dim=0, seed=7))
        across = function(layout.shard(A), 3, seed=7)
        assert across.placements == (Shard(0),) and across.shape == (m, 3)
        torch.testing.assert_close(across.to_local(), layout.rows(function(A, 3, seed=7)))

    def two_derivatives(x, unwrap):
        (first,) = torch.autograd.grad(unwrap(S @ x).pow(3).sum(), x, create_graph=True)
        local = first.to_local() if isinstance(first, DTensor) else first
        return first, torch.autograd.grad(local.square().sum(), x)[0]

    found = two_derivatives(layout.shard(A).requires_grad_(), replica)
    for ours, plain in zip(found, two_derivatives(A.requires_grad_(), lambda x: x), strict=True):
        torch.testing.assert_close(ours.to_local(), layout.rows(plain))


def solutions(layout):
    def compare(A, b, accuracy=1e-11, **options):
        ours = rla.lstsq(layout.shard(A), layout.shard(b), seed=3, **options)
        plain = rla.lstsq(A, b, seed=3, **options)
        assert (ours.method, ours.rank, ours.converged) == (plain.method, plain.rank, True)
        assert relative(replica(ours.solution), plain.solution) < accuracy, options
        torch.testing.assert_close(ours.residual, plain.residual)

    A, B = conditioned(1500, 8, 20), torch.randn(1500, 2).double()
    methods = ["auto", "cholesky", "spir", "fossils", "blendenpik", "iterative_sketching", "lsqr"]
    for method in [*methods, "sketch_and_solve"]:
        compare(A, B, method=method, ridge=0.01 * (layout.mesh.size() - 2))
    compare(A, B, ridge=0.1, rcond=0.5)
    compare(A, B * 1j, method="cholesky", x0=torch.ones(8, 2))
    compare(A[:100], B[:100], method="spir", ridge=0.1)
    for method in ("direct", "spir"):
        compare(conditioned(1500, 8, 20, torch.complex64), B[:, 0], 1e-4, method=method)
        compare(torch.cat((A, A[:, :2]), dim=1), B, method=method)
        compare(A[:5], B[:5], method=method)
        compare(A * 1e200, B * 1e200, method=method)

    A, b, _ = least_squares(8000, 30, 1e10, 1e-3)
    sharded = distribute_tensor(A, layout.mesh, [Shard(0)])
    torch.manual_seed(layout.rank)
    result = rla.lstsq(sharded, b)
    torch.manual_seed(0)
    assert result.method == "spir" and backward_error(A, b, replica(result.solution)) < 1e-15
    assert ((sharded @ result.solution).full_tensor() - b).norm() < 1.001e-3
    assert replica(rla.lstsq(layout.shard(A[:0]), b[:0]).solution).tolist() == [0] * 30


def factorizations(layout):
    def compare(ours, plain):
        tall, *small = ours
        assert tall.placements == (Shard(0),) and tall.shape == plain[0].shape
        torch.testing.assert_close(tall.to_local(), layout.rows(plain[0]))
        for factor, expected in zip(small, tuple(plain)[1:], strict=True):
            torch.testing.assert_close(replica(factor), expected)

    A = conditioned(900, 12, 1e3, torch.complex128)
    for M, pivot in [
        (A, False),
        (A[:5], False),
        (A.real[:, [0, 1, 2, 3, 1, 4]] * A.real[0, :6], True),
    ]:
        for method in ("cholesky", "householder"):
            ours, plain = (
                rla.qr(X, method=method, pivot=pivot, seed=0) for X in (layout.shard(M), M)
            )
            assert (ours.method, ours.rank) == (plain.method, plain.rank)
            compare(ours, plain)

    A = conditioned(500, 80, 1e4)
    for M, options in [
        (A, {"rank": 5, "method": "krylov"}),
        (A, {"tol": 1e-2}),
        (A, {"rank": 5, "method": "subspace", "sketch": "sparse_sign"}),
        (A, {"rank": 5, "method": "sampling"}),
        (A * (1 + 1j), {"rank": 5, "method": "plain"}),
        (A[:, :20], {"rank": 5}),
        (A.T[:70], {"rank": 5, "method": "krylov"}),
    ]:
        ours, plain = (rla.svd(X, seed=2, **options) for X in (layout.shard(M), M))
        compare(ours, plain)
        torch.testing.assert_close(ours.error, plain.error)
    # By default, a matrix that is in one place takes a shorter way to the same values.
    ours, plain = (rla.svd(X, 5, seed=2) for X in (layout.shard(A), A))
    torch.testing.assert_close(replica(ours.S), plain.S, rtol=1e-3, atol=0)
    # Random vectors must complete the basis, and all squares vanish.
    A = A[:, :2] @ torch.randn(2, 80).double()
    U, S, _ = rla.svd(layout.shard(A * 1e-200), 4, seed=2)
    torch.testing.assert_close(replica(S) * 1e200, torch.linalg.svdvals(A)[:4])
    torch.testing.assert_close((U.T @ U).full_tensor(), torch.eye(4).double())
    sharded = distribute_tensor(A, layout.mesh, [Shard(0)])
    torch.testing.assert_close(rla.svd(sharded, 2).to_dense().full_tensor(), A)
    Q, B = rla.rangefinder(sharded, 2)
    torch.testing.assert_close((Q @ B).full_tensor(), A)


def errors(layout):
    rank, mesh, plain = layout.rank, layout.mesh, torch.randn(1000, 70).double()
    poisoned = plain.clone()
    poisoned[-1, 0] = torch.nan
    A, bad, b = layout.shard(plain), layout.shard(poisoned), layout.shard(plain[:, 0] ** 2)
    S = rla.sketch.SparseSign(1000, 8, seed=0)

    def fail_on_one(x):
        if rank == 1:
            raise ValueError("only here")

    misdeclared = DTensor.from_local(layout.rows(plain), mesh, [Shard(0)])
    for message, call in [
        ("NaN", lambda: rla.lstsq(bad, b)),
        ("NaN", lambda: rla.lstsq(bad, b, "spir")),
        ("b contains NaN", lambda: rla.lstsq(A, layout.shard(poisoned[:, 0]))),
        ("NaN", lambda: rla.qr(bad, method="cholesky")),
        ("NaN", lambda: rla.svd(bad, 3)),
        ("only here", lambda: rla.lstsq(A, b, "spir", callback=fail_on_one)),
        ("method must be", lambda: rla.lstsq(A, b, "qr" if rank else "auto")),
        ("differ in the arguments", lambda: rla.lstsq(A, b, ridge=rank)),
        ("differ in the arguments", lambda: rla.svd(A, 1 + rank)),
        ("differ in the sketch", lambda: rla.sketch.SparseSign(1000, 8, seed=rank) @ A),
        ("needs length 1000", lambda: S @ layout.shard(plain[1:])),
        ("transpose", lambda: S.T @ layout.shard(plain[:8])),
        ("must have 1000 rows", lambda: rla.lstsq(A, layout.rows(plain))),
        ("exactly like A", lambda: rla.lstsq(A, distribute_tensor(plain, mesh, [Shard(0)]))),
        ("sharded by rows", lambda: rla.qr(A.T)),
        ("sharded by rows", lambda: rla.svd(layout.replicate(plain), 2)),
        ("shape= and stride=", lambda: rla.qr(misdeclared)),
        ("single rows", lambda: rla.lstsq(A, b, "kaczmarz")),
        ("no gradient", lambda: rla.svd(A.clone().requires_grad_(), 2)),
        ("no gradient", lambda: rla.lstsq(A, b.clone().requires_grad_())),
        ("full_tensor", lambda: rla.lstsq(plain, b)),
        ("full_tensor", lambda: rla.pca(A, 2)),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()

    # A rank whose LAPACK rounds differently must not go unnoticed.
    eigh = torch.linalg.eigh
    with (
        mock.patch("torch.linalg.eigh", lambda G: eigh(G + 1e-15 * rank * G.abs())),
        pytest.raises(RuntimeError, match="different results"),
    ):
        rla.svd(A, 3, method="plain")
    torch.testing.assert_close(replica(S @ A), S @ plain)


@pytest.mark.parametrize("size", [2, 3])
def test_matches_one_process_and_raises_on_every_rank(size):
    def work(rank, size):
        layout = Layout(rank, size)
        for check in (sketches, solutions, factorizations, errors):
            check(layout)

    on_ranks(size, work)
