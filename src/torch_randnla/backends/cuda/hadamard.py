"""The Walsh-Hadamard transform, in passes that each transform a tile in registers.

H_ab is the Kronecker product of H_a and H_b. So the first pass transforms runs of neighbouring
positions, and each later pass sees what is finished as part of the inner axis. Butterflies are
plain sums: a matrix product would round float32 to TF32.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_randnla.backends.cuda.counter import over_root, span, widen, word
from torch_randnla.backends.cuda.launch import ceil_divide, launch, power_of_two_from
from torch_randnla.core.precision import working_dtype

_TILE = 4096  # The entries that one block can hold in registers.
# The neighbouring entries that a tile takes along the inner axis, so that its reads coalesce.
_ACROSS = 32
# A whole vector of this size fits the registers of one block of sixteen warps, and half of it the
# 64 KiB of shared memory that every GPU has from Turing on. That is 32,768 entries in float32.
_WHOLE_BYTES = 1 << 17


@triton.jit
def _butterflies(x: tl.tensor, VECTORS: tl.constexpr, LEVELS: tl.constexpr) -> tl.tensor:
    """Transform the rows of ``x``. Each level takes the lowest bit of the index to the top."""
    for _ in tl.static_range(LEVELS):
        even, odd = tl.split(tl.reshape(x, (VECTORS, 1 << (LEVELS - 1), 2)))
        x = tl.reshape(tl.permute(tl.join(even + odd, even - odd), 0, 2, 1), (VECTORS, 1 << LEVELS))
    return x


@triton.jit
def _negative(
    key: tl.tensor, first: tl.tensor, RUNS: tl.constexpr, LENGTH: tl.constexpr
) -> tl.tensor:
    """The sign bits of aligned runs that start at ``first``, with one word for up to 64."""
    SHARED: tl.constexpr = 64 if LENGTH > 64 else LENGTH
    position = first[:, None] + SHARED * tl.arange(0, LENGTH // SHARED)[None, :]
    bits = word(key, position >> 6) >> (position & 63)
    bits = bits[:, :, None] >> tl.arange(0, SHARED)[None, None, :]
    return tl.reshape((bits & 1) != 0, (RUNS, LENGTH, 1))


@triton.jit(do_not_specialize=["norm", "key"])
def _pass(
    outside: tl.tensor,
    inside: tl.tensor,
    outer_step: tl.tensor,
    step: tl.tensor,
    inner_step: tl.tensor,
    runs: tl.tensor,
    runs_per_vector: tl.tensor,
    inner: tl.tensor,
    width: tl.tensor,
    origin: tl.tensor,
    start: tl.tensor,
    norm: tl.int64,
    key: tl.int64,
    SIGNED: tl.constexpr,
    OUTWARD: tl.constexpr,
    RUNS: tl.constexpr,
    LEVELS: tl.constexpr,
    ACROSS: tl.constexpr,
) -> None:
    """Transform runs of ``2**LEVELS`` positions from ``outside`` to ``inside``, or back.

    ``outside`` has any strides, and holds the ``width`` positions from ``start`` on. ``inside`` is
    contiguous, and holds whole runs from position ``origin`` on.
    """
    LENGTH: tl.constexpr = 1 << LEVELS
    panels = (inner - 1) // ACROSS + 1
    run = span(tl.program_id(0) // panels, RUNS)
    lane = span(tl.program_id(0) % panels, ACROSS)[None, None, :]
    within = tl.arange(0, LENGTH)[None, :, None]
    first = origin + run % runs_per_vector * LENGTH
    j = first[:, None, None] - start + within
    exists = (run < runs)[:, None, None] & (lane < inner)
    held = exists & (j >= 0) & (j < width)
    there = outside + (run // runs_per_vector)[:, None, None] * outer_step
    there += j * step + lane * inner_step
    here = inside + (run[:, None, None] * LENGTH + within) * inner + lane
    if OUTWARD:
        x = tl.load(here, exists, other=0.0)
    else:
        x = widen(tl.load(there, held, other=0.0))
        if SIGNED:
            x = tl.where(_negative(key, first, RUNS, LENGTH), -x, x)
    x = tl.reshape(tl.permute(over_root(x, norm), 0, 2, 1), (RUNS * ACROSS, LENGTH))
    x = _butterflies(x, RUNS * ACROSS, LEVELS)
    x = tl.permute(tl.reshape(x, (RUNS, ACROSS, LENGTH)), 0, 2, 1)
    if OUTWARD:
        tl.store(there, tl.where(_negative(key, first, RUNS, LENGTH), -x, x), held)
    else:
        tl.store(here, x, exists)


@triton.jit(do_not_specialize=["count"])
def _whole_vectors(
    x: tl.tensor,
    out: tl.tensor,
    outer_step: tl.tensor,
    step: tl.tensor,
    count: tl.int64,
    LEVELS: tl.constexpr,
) -> None:
    """Transform one vector of ``count = 2**LEVELS`` entries, with one read and one write.

    The highest level comes first. The halves then pass through shared memory one at a time.
    """
    HALF: tl.constexpr = 1 << (LEVELS - 1)
    vector, within = tl.program_id(0).to(tl.int64), tl.arange(0, HALF).to(tl.int64)[None, :]
    source, target = x + vector * outer_step + within * step, out + vector * 2 * HALF + within
    top = over_root(widen(tl.load(source)), count)
    bottom = over_root(widen(tl.load(source + tl.cast(step, tl.int64) * HALF)), count)
    tl.store(target, _butterflies(top + bottom, 1, LEVELS - 1))
    tl.store(target + HALF, _butterflies(top - bottom, 1, LEVELS - 1))


def longest_run(inner: int) -> int:
    """The most positions that one pass can transform."""
    return _TILE // min(power_of_two_from(inner), _ACROSS)


def run_pass(
    outside: Tensor,
    inside: Tensor,
    run: int,
    norm: int = 1,
    *,
    key: int | None = None,
    origin: int = 0,
    start: int = 0,
    outward: bool = False,
) -> None:
    """Transform runs of this length and divide by ``sqrt(norm)``. ``key`` gives signs outside."""
    outer, length, inner = inside.shape
    across = min(power_of_two_from(inner), _TILE // run)
    runs, together = outer * length // run, _TILE // (run * across)
    programs = ceil_divide(runs, together) * ceil_divide(inner, across)
    sizes = (*outside.stride(), runs, length // run, inner, outside.shape[1], origin, start, norm)
    shape = (key is not None, outward, together, run.bit_length() - 1, across)
    launch(_pass, programs, outside, inside, *sizes, key or 0, *shape, num_warps=8)


def finish(work: Tensor, done: int, length: int, out: Tensor) -> None:
    """Extend transforms of ``done`` positions to ``length``. The last pass writes to ``out``."""
    while done < length:
        inner = done * work.shape[2]
        run = min(longest_run(inner), length // done)
        done *= run
        target = out if done == length else work
        run_pass(work.view(-1, run, inner), target.view(-1, run, inner), run)


def transform(x: Tensor, in_place: bool) -> Tensor:
    outer, length, inner = x.shape
    out = work = x if in_place else torch.empty_like(x, memory_format=torch.contiguous_format)
    if inner == 1 and _TILE < length <= _WHOLE_BYTES // working_dtype(x.dtype).itemsize:
        sizes = (*x.stride()[:2], length, length.bit_length() - 1)
        launch(_whole_vectors, outer, x, out, *sizes, num_warps=16)
        return out
    run = min(longest_run(inner), length)
    if run < length and x.dtype != working_dtype(x.dtype):
        work = torch.empty_like(out, dtype=working_dtype(x.dtype))
    run_pass(x, work, run, length)
    finish(work, run, length, out)
    return out
