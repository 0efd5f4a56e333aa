"""The bytes that each Triton kernel moves, against the least possible. It needs no GPU.

    python -m benchmarks.kernel_traffic

This is arithmetic, not a measurement of speed. The real launch code runs on meta tensors, and each
launch and each torch operation counts every tensor that it reads or writes once, and one that it
updates twice. That assumes that the short side of a sketch stays in the GPU's cache. The least
possible is one read of the input and one write of the result.
"""

import argparse
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.harness import print_table
from torch_randnla.backends.reference import dense as reference_dense
from torch_randnla.backends.reference import scatter as reference_scatter
from torch_randnla.backends.window import Window

#: The position of the argument that a kernel or an operation both reads and writes.
UPDATED = {"_scatter": 1, "_exchange_rows": 1, "_add_hashed": 0, "add_": 0, "scatter_add_": 0}


class Traffic(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.bytes = self.launches = 0

    def count(self, name, arguments):
        sizes = [stored_bytes(x) if isinstance(x, torch.Tensor) else 0 for x in arguments]
        self.bytes += sum(sizes) + (sizes[UPDATED[name]] if name in UPDATED else 0)
        self.launches += 1

    def enqueue(self, kernel, programs, *arguments, **options):
        self.count(kernel.__name__, arguments)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result, name = op(*args, **(kwargs or {})), op.__name__.split(".")[0]
        if not (op.is_view or "empty" in name or name in ("_unsafe_view", "_local_scalar_dense")):
            inputs = () if name.startswith("new_") else args
            self.count(name, inputs if name.endswith("_") else (*inputs, result))
        return result


def stored_bytes(x):
    distinct = [size for size, step in zip(x.shape, x.stride(), strict=True) if step]
    return torch.Size(distinct).numel() * x.itemsize


def meta(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="meta")


def problems():
    """A label, the input, and a function of it that returns the result."""
    from torch_randnla.backends.cuda import dense, hadamard, scatter, sparse_sign, srht

    def window(rows, columns, transposed=False):
        return Window(torch.tensor(0), transposed, rows, 0, columns)

    for count, length in ((4096, 4096), (512, 32_768), (16, 2**20)):
        label = f"Hadamard, {count:,}×{length:,}"
        yield label, meta(count, length, 1), lambda x: hadamard.transform(x, False)
    tall, back = window(400, 10**6), window(400, 10**6, True)
    label = "sparse sign, 1,000,000×200 to 400"
    yield label, meta(1, 10**6, 200), lambda x: sparse_sign.product(x, tall, 8)
    yield "its transpose", meta(1, 400, 200), lambda y: sparse_sign.product(y, back, 8)
    label = "SRHT, 16×1,048,576 to 4,096"
    yield label, meta(16, 2**20, 1), lambda x: srht.product(x, window(4096, 2**20), 2**20)
    x = meta(1, 10**6, 50)
    label = "Gaussian, 1,000,000×50 to 400, in registers"
    yield label, x, lambda x: dense.streamed_product(x, tall, True)

    def through_memory(x):
        with mock.patch.object(reference_dense, "_entries", dense.entries):
            return reference_dense.product_through_memory(x, tall, True)

    yield "the same through memory, as in float64", x, through_memory
    hashes = [meta(n, dtype=kind) for n in (768, 3072) for kind in (torch.long, torch.float32)]
    labels = "gradient scatter, 16×768×3,072 to 4,096", "the same by `scatter_add_`"
    for label, module in zip(labels, (scatter, reference_scatter), strict=True):
        sums = meta(16, 8192)
        yield (
            label,
            meta(16, 768, 3072),
            lambda x, m=module, s=sums: m.add_hashed(s, x, *hashes) or s,
        )


def main():
    from torch_randnla.backends.cuda import launch

    rows = []
    for label, x, product in problems():
        with Traffic() as traffic, mock.patch.object(launch, "enqueue", traffic.enqueue):
            least = x.nbytes + product(x).nbytes
        rows.append([label, traffic.launches, traffic.bytes / 1e6, traffic.bytes / least])
    print_table(["float32 problem", "launches", "MB moved", "times the least possible"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="changes nothing: no data are made")
    parser.parse_args()
    main()
