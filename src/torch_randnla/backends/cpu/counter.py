"""The generator of `core.counter`, inside kernels."""

import numpy as np
from llvmlite import ir

from torch_randnla.backends.cpu.launch import inlined
from torch_randnla.backends.cpu.simd import Value, emit_splat
from torch_randnla.core import counter

_GAMMA = np.uint64(counter.GAMMA)
_MULTIPLIERS = tuple(np.uint64(value) for value in counter.MULTIPLIERS)
_SHIFTS = tuple(np.uint64(value) for value in counter.SHIFTS)


@inlined
def state(key: int, position: int) -> np.uint64:
    """What `mix` turns into a word. It is linear in the position."""
    return np.uint64(key) + np.uint64(position + 1) * _GAMMA


@inlined
def mix(z: np.uint64) -> np.int64:
    z = (z ^ (z >> _SHIFTS[0])) * _MULTIPLIERS[0]
    z = (z ^ (z >> _SHIFTS[1])) * _MULTIPLIERS[1]
    return np.int64(z ^ (z >> _SHIFTS[2]))


def emit_words(builder: ir.IRBuilder, first_state: Value, count: int) -> Value:
    """A vector of consecutive words."""
    kind = ir.VectorType(ir.IntType(64), count)

    def folded(z: Value, shift: int) -> Value:
        return builder.xor(z, builder.lshr(z, kind([shift] * count)))

    steps = kind([counter.as_int64(i * counter.GAMMA) for i in range(count)])
    z = builder.add(emit_splat(builder, kind, first_state), steps)
    for shift, multiplier in zip(counter.SHIFTS, counter.MULTIPLIERS, strict=False):
        z = builder.mul(folded(z, shift), kind([counter.as_int64(multiplier)] * count))
    return folded(z, counter.SHIFTS[-1])


@inlined
def word(key: int, position: int) -> np.int64:
    return mix(state(key, position))


@inlined
def sign(key: int, position: int) -> float:
    return 1.0 - 2.0 * ((word(key, position >> 6) >> (position & 63)) & 1)


@inlined
def derive_key(seed: int, stream: int) -> np.int64:
    return word(word(seed, 0), stream)
