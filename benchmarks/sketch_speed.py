"""The sketch kernels against their peers, and against one read of the input.

    python -m benchmarks.sketch_speed [--device cuda] [--shrink N | --tiny] [section ...]

SciPy and fht_cpu run on the CPU only. On a GPU the peers are torch's sparse product, and Tri Dao's
fast_hadamard_transform if it is installed and takes the length, or else a plain-torch butterfly.
"""

import argparse
import importlib.util
import warnings

import numpy as np
import torch

import torch_randnla as rla
from benchmarks.harness import describe_machine, extra_memory, print_table, race
from torch_randnla.backends.scatter import add_hashed
from torch_randnla.core.precision import has_float64
from torch_randnla.sketch import SRHT, Gaussian, Rademacher, SparseSign, hadamard_transform

NNZ = 8
F32, F64 = torch.float32, torch.float64


def data(shape, dtype, device):
    """Gaussian entries, repeated from a small table because drawing them all takes seconds."""
    x = torch.empty(shape, dtype=dtype, device=device)
    table = torch.randn(1_000_003, dtype=dtype, device=device)
    for part in x.view(-1).split(len(table)):
        part.copy_(table[: len(part)])
    return x


def describe(x):
    return f"{'×'.join(f'{n:,}' for n in x.shape)}, {str(x.dtype).removeprefix('torch.')}"


def build_peer(n, rows, like):
    """A sparse sign matrix, built with no loop, in the format that multiplies fastest."""
    import scipy.sparse

    rng, size = np.random.default_rng(0), rows // NNZ
    index = rng.integers(size, size=(n, NNZ), dtype=np.int32)
    index += np.arange(0, NNZ * size, size, dtype=np.int32)
    values = rng.integers(2, size=n * NNZ, dtype=np.int8).astype(f"f{like.itemsize}")
    values -= 0.5
    values *= 2 * NNZ**-0.5
    pointers = np.arange(0, n * NNZ + 1, NNZ, dtype=np.int32)
    S = scipy.sparse.csc_array((values, index.ravel(), pointers), (rows, n))
    if like.is_cpu:
        return S
    # Apple's GPUs have no CSR, so there the peer multiplies in COO.
    matrix = rla.as_operator(S).tensor
    return (matrix if like.is_cuda else matrix.to_sparse_coo()).to(like.device)


def for_peer(x):
    return x.numpy() if x.is_cpu else x


def butterfly(x):
    """The Hadamard transform of the last axis, as one writes it in plain torch."""
    rows, n = x.shape
    for level in range(n.bit_length() - 1):
        a, b = x.view(rows, -1, 2, 1 << level).unbind(2)
        x = torch.stack((a + b, a - b), 2)
    return x.view(rows, n)


def in_place_peer(x):
    if x.is_cuda and x.shape[1] <= 32_768 and importlib.util.find_spec("fast_hadamard_transform"):
        return importlib.import_module("fast_hadamard_transform").hadamard_transform(x)
    if not x.is_cpu:
        return butterfly(x)
    import fht_cpu

    fht_cpu.fht(x.numpy(), num_threads=torch.get_num_threads())
    return x


def compare(label, x, ours, peer, repeats):
    t = race({"ours": ours, "peer": peer, "read": x.sum}, repeats)
    times = [1e3 * t[name] for name in ("ours", "peer")]
    return [label, *times, t["peer"] / t["ours"], t["ours"] / t["read"]]


def header(peer):
    return ["problem", "ours (ms)", f"{peer} (ms)", "speed-up", "ours / one read"]


def sparse_sign(device, shrink):
    def both_layouts(n, m, rows, dtype):
        A = data((n, m), dtype, device)
        S, peer, x = SparseSign(n, rows), build_peer(n, rows, A), A.view(m, n)
        yield compare(
            f"`S @ A`, {describe(A)}, to {rows}", A, lambda: S @ A, lambda: peer @ for_peer(A), 3
        )
        # With a vector at a time SciPy needs no transposed copy, but that is slower still.
        yield compare(
            f"`S(x)`, {describe(x)}, to {rows}", x, lambda: S(x), lambda: peer @ for_peer(x).T, 1
        )

    problems = [
        (10**6, 200, 400, F32),
        (10**6, 200, 400, F64),
        (10**5, 512, 2048, F32),
        (120_000, 600, 2400, F32),
    ]
    problems = [problem for problem in problems if problem[3] == F32 or has_float64(device)]
    table = [row for n, *rest in problems for row in both_layouts(n // shrink, *rest)]
    print_table(header("peer, already built"), table)


def long_vector(device, shrink):
    n, rows = 10**7 // shrink, 4096
    x = data((n,), F32, device)
    row = compare(
        f"{describe(x)}, to {rows}",
        x,
        lambda: SparseSign(n, rows)(x),
        lambda: build_peer(n, rows, x) @ for_peer(x),
        3,
    )
    print_table(header("peer, built and applied"), [row])


def hadamard_shapes(shrink):
    return [(4096 // shrink, 4096), (16, 1 << (2**20 // shrink).bit_length() - 1)]


def hadamard(device, shrink):
    def one(shape):
        # The peer does not normalize, so the entries start small enough not to overflow.
        x = data(shape, F32, device).mul_(1e-25)
        return compare(
            describe(x), x, lambda: hadamard_transform(x, out=x), lambda: in_place_peer(x), 15
        )

    print_table(
        header("peer, in place"), map(one, [*hadamard_shapes(shrink), (512 // shrink, 32_768)])
    )


def srht(device, shrink):
    def one(shape, rows):
        x, n = data(shape, F32, device), shape[1]
        S, work = SRHT(n, rows), torch.empty_like(x)
        signs = torch.randn(n, device=device).sign() * rows**-0.5
        sample = torch.randperm(n, device=device)[:rows].sort().values

        def peer():
            return in_place_peer(torch.mul(x, signs, out=work)).index_select(1, sample)

        row = compare(f"{describe(x)}, to {rows}", x, lambda: S(x), peer, 15)
        plain = race({"": lambda: butterfly(x * signs)[:, sample]}, 1, warm_up=False)[""]
        return [*row, 1e3 * plain / row[1]]

    table = map(one, hadamard_shapes(shrink), (512, 4096))
    print_table([*header("signs, peer, indexing"), "speed-up on a torch butterfly"], table)


def others(device, shrink):
    """Products that have no fast peer."""
    n = max(200_000 // shrink, 2000)
    A, Y = data((n, 500), F64, device), data((2000, 500), F64, device)
    sparse, trigonometric, large = SparseSign(n, 2000), SRHT(n, 2000), SparseSign(n, 8000)
    t = race(
        {
            "read": A.sum,
            "`SparseSign` to 2000": lambda: sparse @ A,
            "`SparseSign` to 8000": lambda: large @ A,
            "`SRHT` to 2000": lambda: trigonometric @ A,
            "`SparseSign.T` from 2000": lambda: sparse.T @ Y,
            "`SRHT.T` from 2000": lambda: trigonometric.T @ Y,
        },
        3,
    )
    read = t.pop("read")
    table = [[name, 1e3 * seconds, seconds / read] for name, seconds in t.items()]
    print_table([f"rows of {describe(A)}", "ms", "reads"], table)


def dense(device, shrink):
    n, rows = 200_000 // shrink, 400
    A = data((n, 50), F32, device)

    def peer():
        return sum(torch.randn(rows, len(part), device=device) @ part for part in A.split(2000))

    def one(family):
        label = f"`{family.__name__}`, {describe(A)}, to {rows}"
        return compare(label, A, lambda: family(n, rows) @ A, peer, 3)

    print_table(header("`torch.randn` in blocks"), map(one, (Gaussian, Rademacher)))


def scatter(device, shrink):
    """The sketch of gradients that have been formed. Only CUDA has a kernel for it."""
    matrices, sums = data((16, 768, 3072 // shrink), F32, device), data((16, 8192), F32, device)
    rows, columns = (
        (torch.randint(4096, (n,), device=device), torch.randn(n, device=device).sign())
        for n in matrices.shape[1:]
    )
    buckets = (rows[0][:, None] + columns[0]).flatten().expand(16, -1)
    signs = rows[1][:, None] * columns[1]
    row = compare(
        f"{describe(matrices)}, to 4096",
        matrices,
        lambda: add_hashed(sums, matrices, rows, columns),
        lambda: sums.scatter_add_(1, buckets, (matrices * signs).flatten(1)),
        3,
    )
    print_table(header("`scatter_add_`, with its tables built"), [row])


def scaling(device, shrink):
    """Each problem at its size and at ten times that: the time, and the memory beyond the input."""

    def one(name, shape, apply):
        big = data((10 * shape[0], *shape[1:]), F32, device)
        small = big[: shape[0]]
        t = race({"small": lambda: apply(small), "big": lambda: apply(big)}, 2)
        memory = extra_memory(lambda: apply(big)) / 2**20 if big.is_cpu else "-"
        return [f"{name}, {describe(big)}", 1e3 * t["big"], t["big"] / t["small"], memory]

    sketch = rla.sketch
    table = [
        one("sparse sign", (10**6 // shrink, 200), lambda x: sketch.sparse_sign(x, 400, 0)),
        one("sparse sign", (10**5 // shrink, 512), lambda x: sketch.sparse_sign(x, 2048, 0)),
        one("sparse sign", (10**7 // shrink,), lambda x: sketch.sparse_sign(x, 4096)),
        one("Hadamard", hadamard_shapes(shrink)[1], lambda x: hadamard_transform(x, out=x)),
        one("SRHT", hadamard_shapes(shrink)[1], lambda x: sketch.srht(x, 4096)),
    ]
    print_table(["problem", "ms", "time / time at a tenth", "extra memory (MiB)"], table)


def small_call(device, shrink):
    x, calls = data((8, 256), F32, device), 200
    W = data((256, 32), F32, device)
    sparse, trigonometric, gaussian = SparseSign(256, 32), SRHT(256, 32), Gaussian(256, 32)
    functions = {
        "`x @ W`": lambda: x @ W,
        "`SparseSign`": lambda: sparse(x),
        "`SRHT`": lambda: trigonometric(x),
        "`Gaussian`": lambda: gaussian(x),
        "`hadamard_transform`": lambda: hadamard_transform(x),
    }
    t = race({name: lambda f=f: [f() for _ in range(calls)] for name, f in functions.items()}, 9)
    table = [[name, 1e6 * s / calls, 1e6 * (s - t["`x @ W`"]) / calls] for name, s in t.items()]
    print_table(["8×256 to 32", "µs", "µs more than the matmul"], table)


SECTIONS = {
    f.__name__: f
    for f in (sparse_sign, long_vector, hadamard, srht, others, dense, scatter, small_call, scaling)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    parser.add_argument("--tiny", dest="shrink", action="store_const", const=256)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    warnings.filterwarnings("ignore", message="Sparse CSR tensor support is in beta")
    describe_machine()
    for name in arguments.sections or SECTIONS:
        print(f"### {name}\n")
        SECTIONS[name](torch.device(arguments.device), arguments.shrink)


if __name__ == "__main__":
    main()
