"""Circular convolutions of CountSketches, with one example in each SIMD lane.

For real x and y of about one length, x∗y is half the imaginary part of (x + iy)∗(x + iy). So one
transform, a square and one inverse transform give it (Cooley and Tukey, 1965). The forward passes
decimate in frequency and the inverse ones undo them, so that the spectrum is never put in order.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import torch
import torch.nn.functional as F
from llvmlite import ir
from torch import Tensor

from torch_randnla.backends.cpu import machine
from torch_randnla.backends.cpu.launch import Indices, Kernel, device_function, inlined
from torch_randnla.backends.cpu.lines import add_multiple, plus_product
from torch_randnla.backends.cpu.simd import (
    VECTOR_BYTES,
    Pointer,
    Value,
    accumulate,
    at,
    emit_load,
    emit_multiply_add,
    emit_splat,
    emit_store,
    lanes,
    load,
    procedure,
    store,
    vector_type,
    zeros,
)
from torch_randnla.backends.cpu.tiles import clear, copy_tile

#: A vector of real parts and one of imaginary parts, which are neighbours in memory.
Complex: TypeAlias = tuple[Value, Value]

# A block of this many complex vectors stays in the first-level cache through all its passes.
_LEAF = (1 << 14) // (2 * VECTOR_BYTES)
_TILE = 128  # So many entries of each example are transposed at a time.
_TWIDDLE_PARTS = 6  # The real and imaginary parts of w, w² and w³.
_I64 = ir.IntType(64)


class Factor(NamedTuple):
    """Values of shape (examples, terms, width), and hashes for each run of ``positions`` terms."""

    values: Pointer
    buckets: Indices
    signs: Pointer
    width: int
    positions: int


class Sums(NamedTuple):
    """A row of ``size`` buckets for each example. The rows are ``step`` elements apart."""

    start: Pointer
    examples: int
    size: int
    step: int


def _emit_product(builder: ir.IRBuilder, a: Complex, b: Complex) -> Complex:
    return (
        emit_multiply_add(builder, a[0], b[0], builder.fneg(builder.fmul(a[1], b[1]))),
        emit_multiply_add(builder, a[0], b[1], builder.fmul(a[1], b[0])),
    )


def _emit_transform(builder: ir.IRBuilder, x: list[Complex], inverse: bool) -> list[Complex]:
    """The discrete Fourier transform of two or four points, without normalization."""

    def butterfly(a: Complex, b: Complex) -> list[Complex]:
        return [(op(a[0], b[0]), op(a[1], b[1])) for op in (builder.fadd, builder.fsub)]

    if len(x) == 2:
        return butterfly(*x)
    (even_sum, even_difference), (odd_sum, (re, im)) = butterfly(*x[::2]), butterfly(*x[1::2])
    turned = (builder.fneg(im), re) if inverse else (im, builder.fneg(re))
    (y0, y2), (y1, y3) = butterfly(even_sum, odd_sum), butterfly(even_difference, turned)
    return [y0, y1, y2, y3]


def _emit_points(
    builder: ir.IRBuilder, z: Value, step: Value, count: int
) -> tuple[list[Complex], list[Value]]:
    """``count`` complex vectors that are ``step`` elements apart, and their addresses."""
    places = [builder.gep(z, [builder.mul(step, _I64(i))]) for i in range(count)]
    second = _I64(vector_type(z).count)
    points = [(emit_load(builder, p, _I64(0)), emit_load(builder, p, second)) for p in places]
    return points, places


def _emit_stores(builder: ir.IRBuilder, places: list[Value], points: list[Complex]) -> None:
    for place, (re, im) in zip(places, points, strict=True):
        emit_store(builder, place, _I64(0), re)
        emit_store(builder, place, _I64(re.type.count), im)


def _emit_twiddled(
    builder: ir.IRBuilder, points: list[Complex], twiddles: Value, inverse: bool
) -> list[Complex]:
    parts = (builder.load(builder.gep(twiddles, [_I64(i)])) for i in range(_TWIDDLE_PARTS))
    w = [emit_splat(builder, vector_type(twiddles), part) for part in parts]
    powers = zip(w[::2], map(builder.fneg, w[1::2]) if inverse else w[1::2], strict=True)
    return points[:1] + [_emit_product(builder, *x) for x in zip(points[1:], powers, strict=True)]


@procedure
def _split(builder: ir.IRBuilder, z: Value, step: Value, twiddles: Value) -> None:
    points, places = _emit_points(builder, z, step, 4)
    spectrum = _emit_transform(builder, points, False)
    _emit_stores(builder, places, _emit_twiddled(builder, spectrum, twiddles, False))


@procedure
def _join(builder: ir.IRBuilder, z: Value, step: Value, twiddles: Value) -> None:
    points, places = _emit_points(builder, z, step, 4)
    spectrum = _emit_twiddled(builder, points, twiddles, True)
    _emit_stores(builder, places, _emit_transform(builder, spectrum, True))


def _emit_self_convolution(builder: ir.IRBuilder, z: Value, count: int) -> None:
    points, places = _emit_points(builder, z, _I64(2 * vector_type(z).count), count)
    squares = [_emit_product(builder, x, x) for x in _emit_transform(builder, points, False)]
    _emit_stores(builder, places, _emit_transform(builder, squares, True))


@procedure
def _convolve_two(builder: ir.IRBuilder, z: Value) -> None:
    _emit_self_convolution(builder, z, 2)


@procedure
def _convolve_four(builder: ir.IRBuilder, z: Value) -> None:
    _emit_self_convolution(builder, z, 4)


@inlined
def _one_pass(z: Pointer, count: int, span: int, twiddles: Pointer, stride: int, sign: int) -> None:
    """Split each block of ``span`` points into four, or with a negative ``sign`` join it again."""
    pitch, quarter = 2 * lanes(z), span >> 2
    for block in range(0, count, span):
        for j in range(quarter):
            first, own = at(z, (block + j) * pitch), at(twiddles, _TWIDDLE_PARTS * j * stride)
            if sign > 0:
                _split(first, quarter * pitch, own)
            else:
                _join(first, quarter * pitch, own)


@device_function
def _convolve_with_itself(z: Pointer, size: int, twiddles: Pointer) -> None:
    """z ← size·(z∗z). Each leaf goes there and back while it is in the cache."""
    pitch, leaf = 2 * lanes(z), size
    while leaf > _LEAF:
        _one_pass(z, size, leaf, twiddles, size // leaf, 1)
        leaf >>= 2
    for start in range(0, size, leaf):
        block, span = at(z, start * pitch), leaf
        while span > 4:
            _one_pass(block, leaf, span, twiddles, size // span, 1)
            span >>= 2
        for i in range(0, leaf, span):
            if span == 4:
                _convolve_four(at(block, i * pitch))
            else:
                _convolve_two(at(block, i * pitch))
        while span < leaf:
            span <<= 2
            _one_pass(block, leaf, span, twiddles, size // span, -1)
    while leaf < size:
        leaf <<= 2
        _one_pass(z, size, leaf, twiddles, size // leaf, -1)


@procedure
def _add_magnitudes(builder: ir.IRBuilder, total: Value, x: Value) -> None:
    before = emit_load(builder, total, _I64(0))
    magnitudes = builder.select(builder.fcmp_ordered("<", x, x.type(None)), builder.fneg(x), x)
    emit_store(builder, total, _I64(0), builder.fadd(before, magnitudes))


@procedure
def _divide(builder: ir.IRBuilder, x: Value, norms: Value) -> None:
    """A lane whose norm is zero stays zero."""
    zero, quotient = norms.type(None), builder.fdiv(emit_load(builder, x, _I64(0)), norms)
    is_zero = builder.fcmp_ordered("==", norms, zero)
    emit_store(builder, x, _I64(0), builder.select(is_zero, zero, quotient))


@device_function
def _count_sketch(
    z: Pointer, norms: Pointer, x: Factor, example: int, count: int, term: int, terms: int
) -> None:
    """Add the sketches of one term of ``count`` examples, each divided by its length.

    The lengths are left in ``norms``, behind which there is room for a vector and all the entries.
    """
    n, first_hash = lanes(z), term // x.positions * x.width
    lengths, entries = at(norms, n), at(norms, 2 * n)
    source = at(x.values, (example * terms + term) * x.width)
    clear(norms, n if count == n else n * (x.width + 2))
    for start in range(0, x.width, _TILE):
        tile, length = at(entries, start * n), min(_TILE, x.width - start)
        copy_tile(tile, n, 1, at(source, start), 1, terms * x.width, length, count, 1.0)
        for i in range(length):
            _add_magnitudes(norms, load(tile, i * n))
    # Dividing by the 1-norm first keeps the squares in range.
    squares = zeros(z)
    for i in range(0, x.width * n, n):
        _divide(at(entries, i), load(norms, 0))
        squares = plus_product(squares, load(entries, i), load(entries, i))
    store(lengths, 0, squares)
    for lane in range(n):
        lengths[lane] = math.sqrt(lengths[lane])
        norms[lane] *= lengths[lane]
    for i in range(x.width):
        _divide(at(entries, i * n), load(lengths, 0))
        bucket, sign = x.buckets[first_hash + i], x.signs[first_hash + i]
        accumulate(z, 2 * n * bucket, load(entries, i * n), sign)


@procedure
def _multiply(builder: ir.IRBuilder, x: Value, factors: Value) -> None:
    emit_store(builder, x, _I64(0), builder.fmul(emit_load(builder, x, _I64(0)), factors))


@Kernel
def _add_convolutions(
    first: int,
    last: int,
    scratch: Pointer,
    sums: Sums,
    left: Factor,
    right: Factor,
    terms: int,
    twiddles: Pointer,
) -> None:
    n, size = lanes(scratch), sums.size
    z, total = scratch, at(scratch, 2 * n * size)
    scales, norms = at(total, n * size), at(total, n * (size + 1))
    for example in range(first * n, last * n, n):
        count = min(n, sums.examples - example)
        clear(total, n * size)
        for term in range(terms):
            clear(z, 2 * n * size)
            _count_sketch(z, scales, left, example, count, term, terms)
            _count_sketch(at(z, n), norms, right, example, count, term, terms)
            _convolve_with_itself(z, size, twiddles)
            _multiply(scales, load(norms, 0))
            scale = load(scales, 0)
            for i in range(0, n * size, n):
                store(total, i, plus_product(load(total, i), load(z, 2 * i + n), scale))
        for start in range(0, size, _TILE):
            length = min(_TILE, size - start)
            copy_tile(z, length, 1, at(total, start * n), 1, n, count, length, 1.0)
            for lane in range(count):
                row = at(sums.start, (example + lane) * sums.step + start)
                add_multiple(row, at(z, lane * length), 0.5 / size, length)


@functools.lru_cache(maxsize=4)
def _twiddles(size: int, dtype: torch.dtype) -> Tensor:
    """w, w² and w³ for each w in the first quarter of the roots of unity."""
    turns = torch.arange(size // 4, dtype=torch.float64, device=machine.CPU)[:, None]
    angles = turns * torch.arange(1, 4, device=machine.CPU) * (-2 * math.pi / size)
    return torch.stack((angles.cos(), angles.sin()), 2).to(dtype)


def _in_pieces(x: Tensor, pieces: int) -> Tensor:
    """Each example as several, which share out its positions."""
    padded = F.pad(x, (0, 0, 0, -x.shape[2] % pieces))
    return padded.unflatten(2, (pieces, -1)).transpose(1, 2).flatten(0, 1)


def _run(sums: Tensor, threads: int, *factors: tuple[Tensor, Tensor, Tensor]) -> None:
    (count, size), (_, groups, positions, _) = sums.shape, factors[0][0].shape
    lane_count, kept, arguments = VECTOR_BYTES // sums.itemsize, [], []
    for (values, buckets, signs), run in zip(factors, (positions, groups * positions), strict=True):
        kept += [x.contiguous() for x in (values, buckets, signs.to(sums.dtype))]
        arguments += [*(x.data_ptr() for x in kept[-3:]), values.shape[3], run]
    widest, twiddles = max(x.shape[3] for x, *_ in factors), _twiddles(size, sums.dtype)
    scratch_size, tasks = lane_count * (3 * size + widest + 3), -(-count // lane_count)
    launch = _add_convolutions.bind(sums.dtype, threads, tasks, scratch_size)
    where = sums.data_ptr(), count, size, sums.stride(0)
    launch(*where, *arguments, groups * positions, twiddles.data_ptr())


def add_convolved(
    sums: Tensor,
    left: Tensor,
    right: Tensor,
    row_buckets: Tensor,
    row_signs: Tensor,
    column_buckets: Tensor,
    column_signs: Tensor,
) -> None:
    count, groups, positions, _ = left.shape
    threads = machine.threads_for(sums.numel() * groups * positions)
    # A few long sequences would leave lanes and threads idle.
    pieces = min(positions, threads * VECTOR_BYTES // (sums.itemsize * count))
    out = sums
    if pieces > 1:
        left, right = _in_pieces(left, pieces), _in_pieces(right, pieces)
        out = sums.new_zeros(len(left), sums.shape[1])
    _run(out, threads, (left, row_buckets, row_signs), (right, column_buckets, column_signs))
    if pieces > 1:
        sums += out.unflatten(0, (count, pieces)).sum(1)
