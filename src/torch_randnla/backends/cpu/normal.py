"""A*(B - A X) in one read of A.

Both products are made of two moves on four lines of A, which are rows or columns as A is stored:
their inner products with a vector, and adding their combination to one. The second product finds
the lines in cache, and each product prefetches half of the lines that come next.
"""

import torch
from torch import Tensor

from torch_randnla.backends.cpu import machine
from torch_randnla.backends.cpu.launch import Kernel, inlined
from torch_randnla.backends.cpu.lines import dot, load_part, plus_product, sum_lanes
from torch_randnla.backends.cpu.simd import (
    Pointer,
    at,
    itemsize,
    lanes,
    load,
    plus_scaled,
    prefetch,
    store,
    zeros,
)
from torch_randnla.backends.cpu.tiles import clear, whole_vectors
from torch_randnla.backends.reference import normal as reference

# Beyond this many columns of X, matrix products are faster.
_MOST_VECTORS = 8
# The cut into tasks depends on the shape alone, so the sums are the same on any number of threads.
_MOST_TASKS = 64
_TASK_ENTRIES = 1 << 17  # Fewer do not pay for a task's own partial sum.
# Sums over this many rows are kept apart from the total, which slows the growth of rounding errors.
_GROUP = 512
_PREFETCH_BYTES = 4096  # One page, where the hardware's own prefetching stops.


@inlined
def _four_lines(first: Pointer, step: int, left: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    """The last line is repeated if fewer than four are left."""
    last = left - 1
    b, c, d = min(1, last) * step, min(2, last) * step, min(3, last) * step
    return first, at(first, b), at(first, c), at(first, d)


@inlined
def _dots(lines: Pointer, length: int, ahead: int, vector: Pointer) -> tuple[float, ...]:
    a, b, c, d = lines
    p, q, r, s = zeros(a), zeros(a), zeros(a), zeros(a)
    for i in range(0, length, lanes(a)):
        prefetch(a, i + ahead)
        prefetch(b, i + ahead)
        v = load_part(vector, i, length)
        p = plus_product(p, load_part(a, i, length), v)
        q = plus_product(q, load_part(b, i, length), v)
        r = plus_product(r, load_part(c, i, length), v)
        s = plus_product(s, load_part(d, i, length), v)
    return sum_lanes(p), sum_lanes(q), sum_lanes(r), sum_lanes(s)


@inlined
def _combine(lines: Pointer, length: int, ahead: int, weights: Pointer, total: Pointer) -> None:
    """``total`` is padded to whole vectors."""
    a, b, c, d = lines
    p, q, r, s = weights[0], weights[1], weights[2], weights[3]
    for i in range(0, length, lanes(a)):
        prefetch(c, i + ahead)
        prefetch(d, i + ahead)
        v = plus_scaled(load(total, i), load_part(a, i, length), p)
        v = plus_scaled(v, load_part(b, i, length), q)
        v = plus_scaled(v, load_part(c, i, length), r)
        store(total, i, plus_scaled(v, load_part(d, i, length), s))


@Kernel
def _by_rows(
    first: int,
    last: int,
    scratch: Pointer,
    A: Pointer,
    step: int,
    m: int,
    n: int,
    k: int,
    negated: Pointer,
    B: Pointer,
    B_step: int,
    B_inner_step: int,
    out: Pointer,
    task_rows: int,
    group: int,
) -> None:
    """``negated`` is -Xᵀ. A task adds to k rows of ``out``: A* r, and then ‖r‖²."""
    pitch = whole_vectors(A, n + 1)
    residuals, sums = scratch, at(scratch, 2 * lanes(A))
    ahead = 4 * step * (1 + _PREFETCH_BYTES // (4 * n * itemsize(A)))
    for task in range(first, last):
        for begin in range(task * task_rows, min((task + 1) * task_rows, m), group):
            end = min(begin + group, m)
            clear(sums, k * pitch)
            for row in range(begin, end, 4):
                lines = _four_lines(at(A, row * step), step, end - row)
                for j in range(k):
                    dots, total = _dots(lines, n, ahead, at(negated, j * n)), at(sums, j * pitch)
                    square = 0.0
                    for i in range(4):
                        residuals[i] = 0
                        if row + i < end:
                            residuals[i] = B[(row + i) * B_step + j * B_inner_step] + dots[i]
                        square += residuals[i] * residuals[i]
                    _combine(lines, n, ahead, residuals, total)
                    total[n] += square
            for j in range(k):
                for i in range(n + 1):
                    out[(task * k + j) * (n + 1) + i] += sums[j * pitch + i]


@Kernel
def _by_columns(
    first: int,
    last: int,
    scratch: Pointer,
    A: Pointer,
    step: int,
    m: int,
    n: int,
    k: int,
    negated: Pointer,
    B: Pointer,
    B_step: int,
    B_inner_step: int,
    out: Pointer,
    task_rows: int,
    group: int,
) -> None:
    weights, residuals = scratch, at(scratch, 2 * lanes(A))
    for task in range(first, last):
        for begin in range(task * task_rows, min((task + 1) * task_rows, m), group):
            height = min(group, m - begin)
            for j in range(k):
                total = at(out, (task * k + j) * (n + 1))
                for i in range(height):
                    residuals[i] = B[(begin + i) * B_step + j * B_inner_step]
                for column in range(0, n, 4):
                    for i in range(4):
                        weights[i] = 0
                        if column + i < n:
                            weights[i] = negated[j * n + column + i]
                    lines = _four_lines(at(A, column * step + begin), step, n - column)
                    _combine(lines, height, group, weights, residuals)
                for column in range(0, n, 4):
                    lines = _four_lines(at(A, column * step + begin), step, n - column)
                    dots = _dots(lines, height, group, residuals)
                    for i in range(min(4, n - column)):
                        total[column + i] += dots[i]
                total[n] += dot(residuals, residuals, height)


def normal_residual(A: Tensor, X: Tensor, B: Tensor | None) -> tuple[Tensor, Tensor]:
    (m, n), k = A.shape, X.shape[1]
    if A.dtype not in (torch.float32, torch.float64) or k > _MOST_VECTORS or 1 not in A.stride():
        return reference.normal_residual(A, X, B)
    if A.stride(1) == 1 and (n > 1 or A.stride(0) != 1):
        kernel, step, group, scratch_size = _by_rows, A.stride(0), _GROUP, k * (n + 16)
    else:
        # The block in use and the one being fetched share the cache.
        fitting = machine.cache_bytes() // (3 * n * A.itemsize)
        group = min(max(fitting & -16, 64), 4 * _GROUP)
        kernel, step, scratch_size = _by_columns, A.stride(1), group
    task_rows = max(-(-m // _MOST_TASKS), _TASK_ENTRIES // n, 1)
    task_rows += -task_rows % group
    tasks = -(-m // task_rows)
    negated, out = X.T.neg().contiguous(), X.new_zeros(tasks, k, n + 1)
    B = X.new_zeros(()).expand(m, k) if B is None else B
    kernel.bind(A.dtype, machine.threads_for(m * n * k), tasks, scratch_size + 32)(
        *(A.data_ptr(), step, m, n, k, negated.data_ptr()),
        *(B.data_ptr(), *B.stride(), out.data_ptr(), task_rows, group),
    )
    return out[:, :, :n].sum(dim=0).T.contiguous(), out[:, :, n].sum(dim=0)
