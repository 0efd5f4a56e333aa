"""Each family is the matrix that the documentation defines, and has the statistics of the theory.

The oracles use Python integers and SciPy, and none of the library's own generators.
"""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import torch
from torch.testing import assert_close

from tests.sketch.families import FAMILIES, K, N, every_family, weights
from torch_randnla import sketch
from torch_randnla.backends.reference import dense

SEED = 2024
F64 = torch.float64


def splitmix(key, position):
    z = (key + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def word(stream, position):
    return splitmix(splitmix(splitmix(SEED, 0), stream), position)


def sign(stream, i):
    return 1 - 2 * (word(stream, i // 64) >> i % 64 & 1)


def normal(stream, i):
    high, low = divmod(word(stream, i // 2), 2**32)
    wave = math.sin if i % 2 else math.cos
    return math.sqrt(-2 * math.log((high + 0.5) / 2**32)) * wave(2 * math.pi * low / 2**32)


def table(entry, rows=K, columns=N):
    return np.array([[entry(i, j) for j in range(columns)] for i in range(rows)], dtype=float)


def sparse_sign(nnz):
    S = np.zeros((K, N))
    for j, b in np.ndindex(N, nnz):
        half = word(0, j * -(-nnz // 2) + b // 2) >> 32 * (b % 2) & 0xFFFFFFFF
        low, high = b * K // nnz, (b + 1) * K // nnz
        S[low + ((half >> 1) * (high - low) >> 31), j] = (1 - 2 * (half & 1)) / nnz**0.5
    return S


def hadamard_row(t):
    if t == 0:
        return word(1, 0)
    half = 1 << t.bit_length() - 1
    return word(1, t) & -2 * half | (hadamard_row(t - half) ^ half) % (2 * half)


def srht(rows):
    H = scipy.linalg.hadamard(32)
    return table(lambda t, j: H[hadamard_row(t) % 32, j] * sign(0, j), rows) / rows**0.5


def srft(transform):
    edges = [t * N // K for t in range(K + 1)]
    rows = [edges[t] + (word(1, t + 1) >> 1) % (edges[t + 1] - edges[t]) for t in range(K)]
    F = transform(np.eye(N), axis=0, norm="ortho")
    shift = (word(1, 0) >> 1) % N
    return (N / K) ** 0.5 * F[(np.array(rows) + shift) % N] * [sign(0, j) for j in range(N)]


def sampled(p, nnz, factor):
    p = np.asarray(p) / np.sum(np.asarray(p))
    S = np.zeros((K, len(p)))
    for term in range(K * nnz):
        i = np.searchsorted(p.cumsum(), (word(2, term) >> 11) / 2**53, side="right")
        S[term // nnz, i] += factor(3, term) / (K * nnz * p[i]) ** 0.5
    return S


def khatri_rao(sizes):
    factors = [table(lambda t, j, m=m: normal(m, j * K + t), K, n) for m, n in enumerate(sizes)]
    left, right = (G / np.sqrt((G**2).mean(1, keepdims=True)) for G in factors)
    return scipy.linalg.khatri_rao(left.T, right.T).T / K**0.5


ORACLES = {
    "SparseSign": lambda: sparse_sign(8),
    "CountSketch": lambda: sparse_sign(1),
    "SRHT": lambda: srht(K),
    "SRFT": lambda: srft(scipy.fft.dct),
    "FJLT": lambda: sampled(np.ones(32), 32, normal) @ srht(32),
    "Gaussian": lambda: table(lambda i, j: normal(0, j * K + i)) / K**0.5,
    "Rademacher": lambda: table(lambda i, j: sign(0, j * K + i)) / K**0.5,
    "RowSampling": lambda: sampled(np.ones(N), 1, lambda *_: 1),
    "weighted RowSampling": lambda: sampled(weights(N), 1, lambda *_: 1),
    "LESS": lambda: sampled(weights(N), 8, sign),
    "KhatriRao": lambda: khatri_rao((5, 6)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_seed_stands_for_the_documented_matrix(name):
    S, expected = FAMILIES[name](N, K, seed=SEED), torch.tensor(ORACLES[name]())
    assert_close(S.to_dense(F64), expected, rtol=0, atol=1e-12)
    assert_close(S @ torch.eye(N, dtype=F64), expected, rtol=0, atol=1e-12)
    assert_close(S @ torch.eye(N), expected.float(), rtol=0, atol=2e-6)


def test_srft_is_the_dft_on_complex_input():
    S = sketch.SRFT(N, K, seed=SEED)
    assert_close(S.to_dense(torch.complex128), torch.tensor(srft(scipy.fft.fft)))


@pytest.mark.parametrize("n", [1, 2, 7, 8])
def test_a_full_srft_is_orthogonal(n):
    S, identity = sketch.SRFT(n, n), torch.eye(n, dtype=F64)
    assert_close((S @ identity).T @ (S @ identity), identity)
    assert_close(S.T @ (S @ identity), identity)


@every_family
def test_the_expected_gram_matrix_is_the_identity(make):
    n, draws = 6, 600
    S = make(n, 4)
    matrices = torch.stack([S.resample(seed).to_dense(F64) for seed in range(draws)])
    grams = matrices.mT @ matrices
    error = grams.mean(0) - torch.eye(n)
    assert (error.abs() <= 4 * grams.std(0) / draws**0.5 + 1e-12).all()
    traces = grams.diagonal(dim1=1, dim2=2).mean(1)
    assert abs(traces.mean() - 1) <= 4 * traces.std() / draws**0.5 + 1e-12


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        (sketch.Gaussian, lambda x: 2.0),
        (sketch.Rademacher, lambda x: 2 * (1 - x.pow(4).sum())),
        (sketch.SparseSign, lambda x: 2 * (1 - x.pow(4).sum())),
        (sketch.CountSketch, lambda x: 2 * (1 - x.pow(4).sum())),
    ],
)
def test_squared_lengths_have_the_variance_of_the_theory(family, variance):
    x, rows, draws = torch.nn.functional.normalize(weights(20), dim=0), 32, 4000
    S = family(20, rows)
    # Consecutive seeds, which must be as good as independent ones.
    errors = torch.stack([S.resample(seed)(x) for seed in range(draws)]).square().sum(1) - 1
    squares = errors.square()
    assert abs(squares.mean() - variance(x) / rows) <= 4 * squares.std() / draws**0.5
    assert abs(torch.corrcoef(torch.stack((errors[1:], errors[:-1])))[0, 1]) < 4 / draws**0.5


@pytest.mark.parametrize(
    "name", ["SparseSign", "SRHT", "SRFT", "FJLT", "Gaussian", "Rademacher", "KhatriRao"]
)
def test_a_few_coordinates_keep_their_rank(name):
    A = torch.eye(1000, 50)
    least = min(torch.linalg.svdvals(FAMILIES[name](1000, 200, seed=s) @ A)[-1] for s in range(25))
    assert least > 0.3


def test_rows_of_an_unpadded_srht_are_orthogonal():
    S = sketch.SRHT(64, 24).to_dense(F64)
    assert_close(S @ S.T, torch.eye(24, dtype=F64) * 64 / 24)


def test_less_has_the_inversion_bias_of_a_gaussian_sketch():
    U = torch.linalg.qr(torch.randn(400, 10, dtype=F64) * torch.rand(400, 1) ** 2).Q
    S = sketch.LESS(400, 50, U.square().sum(1), nnz=10)
    Y = torch.stack([S.resample(seed) @ U for seed in range(300)])
    bias = torch.linalg.inv(Y.mT @ Y).diagonal(dim1=1, dim2=2).mean()
    assert bias == pytest.approx(50 / 39, rel=0.03)


def test_row_sampling_names_its_rows_and_skips_zero_weights():
    p, A = torch.tensor([0.0, 3.0, 0.0, 1.0, 0.0]), torch.randn(5, 2, dtype=F64)
    S = sketch.RowSampling(5, 4000, p)
    assert_close(S @ A, S.scales[:, None] * A[S.indices])
    assert_close(S.indices.bincount(minlength=5) / 4000, p / 4, atol=0.025, rtol=0)
    A[[0, 2, 4]] = torch.nan
    assert (S @ A).isfinite().all()


@pytest.mark.parametrize("family", [sketch.Gaussian, sketch.Rademacher])
def test_a_dense_sketch_made_in_blocks_is_the_same_matrix(family, monkeypatch):
    matrix = family(101, 7, seed=1).to_dense(F64)
    monkeypatch.setattr(dense, "KEPT_BYTES", 0)
    monkeypatch.setattr(dense, "SHARED_CACHE", 1)
    S, A = family(101, 7, seed=1), torch.randn(101, 3, dtype=F64)
    assert_close(S @ A, matrix @ A)
    assert_close(S.columns(5, 90).T @ A[:7], matrix[:, 5:90].T @ A[:7])


def test_kron_sketches_an_outer_product_without_forming_it():
    S = sketch.KhatriRao((3, 4, 5), 9)
    a, b, c = (torch.randn(*shape, dtype=F64) for shape in [(2, 3), (2, 4), (5,)])
    formed = torch.einsum("ni,nj,k->nijk", a, b, c).flatten(1)
    assert_close(S.kron(a, b, c), formed @ S.to_dense(F64).T)
    assert torch.autograd.gradcheck(S.kron, [t.requires_grad_() for t in (a, b, c)], fast_mode=True)
    huge = sketch.KhatriRao((10**4, 10**4, 10**4), 16)
    assert huge.kron(*torch.randn(3, 10**4)).shape == (16,)


@pytest.mark.parametrize("dtype", [torch.float32, F64, torch.complex128], ids=str)
@pytest.mark.parametrize("dim", [0, 1, -1])
def test_hadamard_transform_is_sylvesters_matrix(dtype, dim):
    x = torch.randn(8, 128, 2, dtype=dtype)
    n = x.shape[dim]
    H = torch.tensor(scipy.linalg.hadamard(n) / n**0.5, dtype=dtype)
    expected = (x.movedim(dim, -1) @ H).movedim(-1, dim)
    for _ in range(2):
        assert_close(sketch.hadamard_transform(x, dim), expected)
        for out in (x.clone(), torch.empty_like(x), x.mT.contiguous().mT):
            source = out if torch.equal(out, x) else x
            assert sketch.hadamard_transform(source, dim, out=out) is out
            assert_close(out, expected)


def test_functional_forms_are_the_modules():
    x = torch.randn(3, 50, 4)
    assert_close(sketch.sparse_sign(x, 9, 1, 3, seed=5), sketch.SparseSign(50, 9, 3, seed=5) @ x)
    assert_close(sketch.srht(x, 9, dim=-2, seed=5), sketch.SRHT(50, 9, seed=5) @ x)
    assert_close(
        sketch.sparse_sign(x.to_sparse(), 9, 1, seed=5), sketch.sparse_sign(x, 9, 1, seed=5)
    )
    assert_close(sketch.srht(x.to_sparse(), 9, 1, seed=5), sketch.srht(x, 9, 1, seed=5))
