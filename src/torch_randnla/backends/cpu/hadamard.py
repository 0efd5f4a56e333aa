"""The Walsh-Hadamard transform."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_randnla.backends.cpu import machine
from torch_randnla.backends.cpu.butterflies import (
    GROUP,
    LEAF_BYTES,
    join8,
    transform_block,
    transform_leaf,
)
from torch_randnla.backends.cpu.launch import Kernel
from torch_randnla.backends.cpu.simd import Pointer, at
from torch_randnla.backends.shortcut import three_axes
from torch_randnla.core.blocks import SHARED_CACHE

_STRIP = 1 << 12  # Long enough to stream, and short enough to share among threads.


@Kernel
def _transform_blocks(
    first: int,
    last: int,
    scratch: Pointer,
    target: Pointer,
    source: Pointer,
    blocks: int,
    blocks_per_task: int,
    length: int,
    inner: int,
    whole_length: int,
) -> None:
    scale, span = 1 / np.sqrt(whole_length), length * inner
    for task in range(first, last):
        block = task * blocks_per_task
        to, start = at(target, block * span), at(source, block * span)
        if blocks_per_task == 1:
            transform_block(to, start, length, inner, scale)
        else:
            size = min(blocks_per_task, blocks - block) * span
            transform_leaf(to, start, size, inner, span, scale)


@Kernel
def _join_blocks(first: int, last: int, scratch: Pointer, data: Pointer, distance: int) -> None:
    strips = (distance + _STRIP - 1) // _STRIP
    for task in range(first, last):
        offset = task % strips * _STRIP
        start = at(data, task // strips * 8 * distance + offset)
        join8(start, distance, min(_STRIP, distance - offset))


def _plan(view: Tensor, in_place: bool) -> Callable[[Tensor], Tensor]:
    """The transform of any contiguous tensor that can be viewed like ``view``."""
    blocks, length, inner = view.shape
    whole_length, dtype = length, view.dtype
    threads = machine.threads_for(view.numel())
    # Too few transforms to share out are cut in eighths, and then joined by all threads together.
    while blocks % threads and blocks < 8 * threads and length >= 8:
        blocks, length = 8 * blocks, length // 8
    per_task = max(1, LEAF_BYTES // (length * inner * dtype.itemsize))
    per_task -= per_task % GROUP if per_task > GROUP else 0
    sizes = (blocks, per_task, length, inner, whole_length)
    start = _transform_blocks.bind(dtype, threads, -(-blocks // per_task), 0, *sizes)
    joins = []
    while length < whole_length:
        distance = length * inner
        blocks, length = blocks // 8, 8 * length
        joins.append(
            _join_blocks.bind(dtype, threads, blocks * -(-distance // _STRIP), 0, distance)
        )

    def run(x: Tensor) -> Tensor:
        out = x if in_place else machine.allocate(x.shape, dtype)
        start(out.data_ptr(), x.data_ptr())
        for join in joins:
            join(out.data_ptr())
        return out

    return run


def prepare(x: Tensor, dim: int, in_place: bool) -> Callable[[Tensor], Tensor | None] | None:
    view = three_axes(x, dim)
    if view is None or not x.is_contiguous():
        return None
    run = _plan(view, in_place)

    def overwrite(x: Tensor) -> None:
        run(x)

    return overwrite if in_place else run


def transform(x: Tensor, in_place: bool) -> Tensor:
    if x.itemsize >= 4 and x.is_contiguous():
        return _plan(x, in_place)(x)
    out = x if in_place else machine.allocate(x.shape, x.dtype)
    if x.itemsize >= 4:
        return _plan(out, True)(out.copy_(x))
    step = max(1, SHARED_CACHE // x[0].numel())
    for target, source in zip(out.split(step), x.split(step), strict=True):
        work = machine.allocate(source.shape, torch.float32).copy_(source)
        target.copy_(_plan(work, True)(work))
    return out
