"""Cutting a product into tasks, and moving tiles between strided tensors and scratch memory.

A task takes a *panel* of neighbouring vectors, one for each SIMD lane, through a span of the
sketch's columns. A panel of width 1 is a single vector, which the kernels treat separately.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_randnla.backends.cpu import machine
from torch_randnla.backends.cpu.launch import Kernel, device_function, inlined
from torch_randnla.backends.cpu.simd import (
    VECTOR_BYTES,
    Pointer,
    at,
    lanes,
    load,
    load_first,
    scaled,
    store,
    store_first,
    transpose_corner,
    transpose_square,
    zeros,
)
from torch_randnla.backends.shortcut import three_axes
from torch_randnla.backends.window import Window, widened_in_parts

Product: TypeAlias = Callable[[Tensor, Tensor], Tensor]

# With several tasks each, threads that are slowed by other work delay the product less.
_TASKS_PER_THREAD = 8
_CHEAP_SPAN = 128  # A span with this many columns for each row hardly notices its own sums.


class Call(NamedTuple):
    """What changes between calls with the same sizes."""

    x: Pointer
    out: Pointer
    seed: int


class Steps(NamedTuple):
    """The strides of a tensor of shape (outer, length, inner)."""

    outer_step: int
    step: int
    inner_step: int


class Plan(NamedTuple):
    """A `Window` and how its tasks are cut. The first span starts at column ``origin``."""

    rows: int
    start: int
    stop: int
    inner: int
    panel: int
    origin: int
    span: int
    spans: int
    span_step: int


def lanes_are_outer(x: Tensor) -> bool:
    """Whether panels run along the outer axis, because the inner one would leave lanes empty."""
    outer, _, inner = x.shape
    return inner < outer and inner * x.itemsize < VECTOR_BYTES


def power_of_two_from(n: int) -> int:
    return 1 << (n - 1).bit_length()


def even_panel(count: int, widest: int, x: Tensor) -> int:
    """The width, in whole vectors, that cuts ``count`` into equal panels of about ``widest``."""
    step = VECTOR_BYTES // x.itemsize
    vectors = -(-count // step)
    return -(-vectors // -(-vectors // max(widest // step, 1))) * step


def plan_tasks(
    kernel: Kernel,
    x: Tensor,
    window: Window,
    shape: tuple[int, ...],
    panel: int,
    grain: int,
    work: int,
    scratch_size: int,
    *arguments: int,
) -> Product:
    """Plan ``kernel(call: Call, x: Steps, out: Steps, plan: Plan, *arguments)``.

    The result gets this ``shape``. Spans start at multiples of ``grain``, and ``work`` is the
    number of additions for each entry.
    """
    _, transposed, rows, start, stop = window
    outer, _, inner = x.shape
    length = stop - start if transposed else rows
    dtype, x_steps, out_steps = x.dtype, x.stride(), (length * inner, inner, 1)
    if lanes_are_outer(x):
        outer, inner, x_steps, out_steps = inner, outer, x_steps[::-1], out_steps[::-1]
    panels = outer * -(-inner // panel)
    threads = machine.threads_for(outer * inner * (stop - start) * work)
    origin = start - start % grain
    spans = 1 if panels >= 8 * threads else threads // math.gcd(panels, threads)
    # Every span pays for a pass over all rows, which must not cost more than its own columns do.
    spans = max(1, min(spans, (stop - start) * work // (4 * rows)))
    if threads > 1 and panels < threads * _TASKS_PER_THREAD:
        cheap = (stop - start) // (spans * _CHEAP_SPAN * max(rows, grain))
        spans *= max(1, min(cheap, threads * _TASKS_PER_THREAD // (panels * spans)))
    span = -(-(stop - origin) // (spans * grain)) * grain
    spans = -(-(stop - origin) // span)
    partial = spans > 1 and not transposed
    plan = (rows, start, stop, inner, panel, origin, span, spans, partial * math.prod(shape))
    run = kernel.bind(
        dtype, threads, panels * spans, scratch_size, *x_steps, *out_steps, *plan, *arguments
    )
    shape = (spans, *shape) if partial else shape
    small = math.prod(shape) * dtype.itemsize < machine.HUGE_PAGE

    def product(x: Tensor, seed: Tensor) -> Tensor:
        out = x.new_empty(shape) if small else machine.allocate(shape, dtype)
        run(x.data_ptr(), out.data_ptr(), seed.item())
        if not partial:
            return out
        return out.sum(0) if small else torch.sum(out, 0, out=machine.allocate(shape[1:], dtype))

    return product


def kernel_and_planner(plan: Callable[..., Product]) -> tuple[Callable[..., Any], ...]:
    """An op's ``product`` and ``prepare``, from ``plan(x, window, result_shape, *options)``."""

    def prepare(x: Tensor, dim: int, window: Window, *options: int) -> Product | None:
        shape = (*x.shape[:dim], window.out_length, *x.shape[dim + 1 :])
        view = three_axes(x, dim)
        return None if view is None else plan(view, window, shape, *options)

    @widened_in_parts
    def product(x: Tensor, window: Window, *options: int) -> Tensor:
        shape = (x.shape[0], window.out_length, x.shape[2])
        return plan(x, window, shape, *options)(x, window.seed)

    return product, prepare


@device_function
def locate(
    task: int, call: Call, x: Steps, out: Steps, plan: Plan
) -> tuple[Pointer, Pointer, int, int, int]:
    """A task's panel of ``x`` and of ``out``, its width, and its range of the sketch's columns."""
    panels = (plan.inner + plan.panel - 1) // plan.panel
    column, rest = task % panels * plan.panel, task // panels
    span, outer = rest % plan.spans, rest // plan.spans
    source = at(call.x, outer * x.outer_step + column * x.inner_step)
    target = at(call.out, span * plan.span_step + outer * out.outer_step + column * out.inner_step)
    begin = plan.origin + span * plan.span
    width = min(plan.panel, plan.inner - column)
    return source, target, width, max(begin, plan.start), min(begin + plan.span, plan.stop)


@inlined
def whole_vectors(pointer: Pointer, count: int) -> int:
    """``count``, rounded up."""
    return (count + lanes(pointer) - 1) & -lanes(pointer)


@inlined
def clear(pointer: Pointer, count: int) -> None:
    """Write zeros, up to the end of the last vector."""
    for i in range(0, count, lanes(pointer)):
        store(pointer, i, zeros(pointer))


@inlined
def copy_row(target: Pointer, source: Pointer, count: int, scale: float) -> None:
    whole = count & -lanes(target)
    for i in range(0, whole, lanes(target)):
        store(target, i, scaled(load(source, i), scale))
    if whole < count:
        rest = count - whole
        store_first(target, whole, scaled(load_first(source, whole, rest), scale), rest)


@device_function
def copy_tile(
    target: Pointer,
    target_row: int,
    target_column: int,
    source: Pointer,
    source_row: int,
    source_column: int,
    rows: int,
    columns: int,
    scale: float,
) -> None:
    """Copy a multiple of a matrix. Each pointer is followed by its two strides."""
    if columns == 1 or (target_column != 1 and rows > 1):
        rows, columns = columns, rows
        target_row, target_column = target_column, target_row
        source_row, source_column = source_column, source_row
    if target_column == 1 and source_column == 1:
        for i in range(rows):
            copy_row(at(target, i * target_row), at(source, i * source_row), columns, scale)
        return
    if target_column == 1 and source_row == 1:
        n = lanes(target)
        for j in range(0, columns, n):
            for i in range(0, rows, n):
                to, corner = at(target, i * target_row + j), at(source, i + j * source_column)
                height, width = min(n, rows - i), min(n, columns - j)
                if height == n and width == n:
                    transpose_square(to, target_row, corner, source_column, scale)
                else:
                    transpose_corner(to, target_row, corner, source_column, scale, height, width)
        return
    for i in range(rows):
        for j in range(columns):
            value = source[i * source_row + j * source_column]
            target[i * target_row + j * target_column] = scale * value
