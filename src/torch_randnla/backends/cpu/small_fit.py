"""Small least-squares problems, from the QR factorization to the backward error, in one call.

M is A, or the transpose of a wide A, and is m×n. F holds its factorization.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.backends.cpu import machine
from torch_randnla.backends.cpu.householder import back_substitute, condition, factor, reflect
from torch_randnla.backends.cpu.launch import Kernel, device_function
from torch_randnla.backends.cpu.lines import add_multiple, dot
from torch_randnla.backends.cpu.simd import Pointer, at, itemsize, lanes

# While A and b have lengths up to this far from 1, no square that matters leaves the range.
_SINGLE_RANGE, _DOUBLE_RANGE = 1e7, 1e60
# Beyond these, LAPACK's blocks factor faster than single reflections.
_MOST_COLUMNS, _MOST_ENTRIES = 256, 1 << 18
_MOST_LANES = 16  # The float32 lanes of the widest vector register.


class _Layout(NamedTuple):
    """The sizes, and the strides of the stacks of M and of B."""

    m: int
    n: int
    k: int
    wide: int
    pitch: int
    matrix_step: int
    row_step: int
    column_step: int
    block_step: int
    entry_step: int
    vector_step: int


@device_function
def _in_range(length: float, like: Pointer) -> bool:
    most = _SINGLE_RANGE if itemsize(like) == 4 else _DOUBLE_RANGE
    return 1 / most < length < most


@device_function
def _copy(F: Pointer, M: Pointer, layout: _Layout) -> None:
    m, n, pitch = layout.m, layout.n, layout.pitch
    for start in range(0, m, 64):
        for j in range(n):
            source = at(M, start * layout.row_step + j * layout.column_step)
            target = at(F, j * pitch + start)
            for i in range(min(64, m - start)):
                target[i] = source[i * layout.row_step]
    for j in range((n + 3) & -4):
        for i in range(m if j < n else 0, pitch):
            F[j * pitch + i] = 0


@device_function
def _subtract(r: Pointer, x: Pointer, g: Pointer, y: Pointer, M: Pointer, layout: _Layout) -> None:
    """r -= M x and g -= Mᵀ y, in one read of M."""
    m, n = layout.m, layout.n
    if layout.column_step == 1:
        for i in range(m):
            line = at(M, i * layout.row_step)
            r[i] -= dot(line, x, n)
            add_multiple(g, line, -y[i], n)
    else:
        for j in range(n):
            line = at(M, j * layout.column_step)
            add_multiple(r, line, -x[j], m)
            g[j] -= dot(line, y, m)


@device_function
def _solve(
    X: Pointer, b: Pointer, M: Pointer, F: Pointer, tau: Pointer, work: Pointer, layout: _Layout
) -> tuple[float, float]:
    """Write one solution to a column of X, and return its residual and backward error."""
    m, n, k, wide, pitch = layout.m, layout.n, layout.k, layout.wide, layout.pitch
    lengths, x, g = work, at(work, n), at(work, 2 * n)
    y, r = at(work, 3 * n), at(work, 3 * n + m)
    for i in range(m):
        y[i] = r[i] = b[i * layout.entry_step] if i < n or not wide else 0
    whole = math.sqrt(dot(y, y, m))
    if not _in_range(whole, y):
        return math.inf, math.inf
    size = 0.0
    if wide:
        for j in range(n):
            x[j], g[j] = 0, y[j]
            size += (y[j] / lengths[j]) ** 2
            y[j] = (y[j] - dot(at(F, j * pitch), y, j)) / F[j * pitch + j]
    else:
        for j in range(n):
            reflect(y, at(F, j * pitch), tau[j], j, m)
        back_substitute(y, F, pitch, n)
        for j in range(n):
            X[j * k] = x[j] = y[j]
            y[j] = g[j] = 0
            size += n * (x[j] * lengths[j]) ** 2
    for j in range(n - 1 if m > n else -1, -1, -1):
        reflect(y, at(F, j * pitch), tau[j], j, m)

    # For a wide A, y is now the solution, and g becomes the residual. For a tall one, y is the
    # residual as the factorization sees it, and r becomes the true one.
    _subtract(r, x, g, y, M, layout)
    residual = math.sqrt(dot(g, g, n) if wide else dot(r, r, m)) / whole
    for j in range(n):
        g[j] /= lengths[j]
    if wide:
        for i in range(m):
            X[i * k] = y[i]
        # In single precision, the squares of a scaled residual could vanish.
        size = math.sqrt(size + n * dot(y, y, m))
        for j in range(n):
            g[j] /= size
        return residual, math.sqrt(dot(g, g, n))
    add_multiple(r, y, -1.0, m)
    outside, size = math.sqrt(dot(y, y, m)), math.sqrt(size + whole**2)
    change = min(outside / size, math.sqrt(dot(g, g, n) / n) / outside) if outside else 0.0
    return residual, math.sqrt(dot(r, r, m)) / size + change


@Kernel
def _fit(
    first: int,
    last: int,
    scratch: Pointer,
    A: Pointer,
    B: Pointer,
    X: Pointer,
    residuals: Pointer,
    errors: Pointer,
    factors: Pointer,
    taus: Pointer,
    most_condition: int,
    factored: int,
    layout: _Layout,
) -> None:
    m, n, k, pitch = layout.m, layout.n, layout.k, layout.pitch
    own = 0 if factored else pitch * ((n + 3) & -4)
    heads, work = at(scratch, own), at(scratch, own + n * lanes(A) + n)
    for task in range(first, last):
        M, tau, F = at(A, task * layout.matrix_step), at(taus, task * n), at(factors, task * m * n)
        if not factored:
            tau, F = at(heads, n * lanes(A)), scratch
            _copy(F, M, layout)
            factor(F, tau, heads, pitch, m, n)
        lengths, sound = work, True
        for j in range(n):
            lengths[j] = math.sqrt(dot(at(F, j * pitch), at(F, j * pitch), j + 1))
            sound = sound and _in_range(lengths[j], F)
        estimate = condition(at(work, n), at(work, 2 * n), lengths, F, pitch, n)
        for c in range(k):
            errors[task * k + c] = math.inf
            if sound and estimate <= most_condition:
                x = at(X, task * k * (m if layout.wide else n) + c)
                b = at(B, task * layout.block_step + c * layout.vector_step)
                figures = _solve(x, b, M, F, tau, work, layout)
                residuals[task * k + c], errors[task * k + c] = figures


@functools.lru_cache(maxsize=64)
def _plan(
    dtype: torch.dtype,
    shape: tuple[int, ...],
    steps: tuple[int, ...],
    rhs_shape: tuple[int, ...],
    rhs_steps: tuple[int, ...],
    threads: int,
) -> tuple[Callable[..., None], bool]:
    """The kernel for these sizes, and whether it needs LAPACK's factorization."""
    if len(shape) == 2:
        shape, steps, rhs_shape, rhs_steps = (
            (1, *shape),
            (0, *steps),
            (1, *rhs_shape),
            (0, *rhs_steps),
        )
    count, wide, k = shape[0], shape[1] < shape[2], (*rhs_shape, 1)[2]
    (m, n), steps = sorted(shape[1:], reverse=True), (steps[0], *steps[1:][:: -1 if wide else 1])
    factored = n > _MOST_COLUMNS or m * n > _MOST_ENTRIES
    threads = min(threads, machine.threads_for(count * m * n * (n + 30)))
    pitch = m if factored else m + -m % _MOST_LANES
    scratch = 2 * m + (4 + _MOST_LANES) * n + (0 if factored else pitch * (n + 3))
    layout = _Layout(m, n, k, wide, pitch, *steps, *(*rhs_steps, 0)[:3])
    return _fit.bind(dtype, threads, count, scratch, factored, *layout), factored


def small_fit(A: Tensor, B: Tensor, most_condition: float, *results: Tensor) -> None:
    if 1 not in A.stride()[-2:]:
        A = A.contiguous()
    run, factored = _plan(
        A.dtype, A.shape, A.stride(), B.shape, B.stride(), torch.get_num_threads()
    )
    F = tau = A
    if factored:
        F, tau = torch.geqrf(A.mT if A.shape[-2] < A.shape[-1] else A)
        F = F.mT.contiguous()
    run(*[x.data_ptr() for x in (A, B, *results, F, tau)], int(most_condition))
