"""The counter-based generator: every random number is a function of a key and a position.

Word ``i`` of key ``k`` is ``mix(k + (i + 1) * GAMMA)`` modulo 2**64, which is the output of
SplitMix64 (Steele, Lea and Flood, 2014) started at ``k``. Any block of a random matrix can
therefore be made alone, on any device, with the same bits.

This is a stored format, since a checkpoint holds only a seed. Changing a constant here changes
the matrix that every seed stands for.
"""

import math

import torch
from torch import Tensor

from torch_randnla.core.blocks import block_step
from torch_randnla.core.precision import double_device, has_float64

GAMMA = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
SHIFTS = (30, 27, 31)
MASK = 2**64 - 1

# On a CPU, the temporaries of this many words stay in cache.
_CPU_CHUNK = 1 << 16


def as_int64(value: int) -> int:
    """The signed integer with the same low 64 bits, which is how keys are passed to torch."""
    return ((value + 2**63) & MASK) - 2**63


def word(key: int, position: int) -> int:
    """One word, as a signed Python integer."""
    z = (key + (position + 1) * GAMMA) & MASK
    z = ((z ^ (z >> SHIFTS[0])) * MULTIPLIERS[0]) & MASK
    z = ((z ^ (z >> SHIFTS[1])) * MULTIPLIERS[1]) & MASK
    return as_int64(z ^ (z >> SHIFTS[2]))


def derive_key(seed: int, stream: int) -> int:
    """The key of one of a seed's streams. Neighbouring seeds or streams get unrelated keys."""
    return word(word(seed, 0), stream)


def shift_right(z: Tensor, count: int) -> Tensor:
    """Logical shift of int64 words; torch's own shift copies the sign bit."""
    return (z >> count).bitwise_and_((1 << (64 - count)) - 1)


def words(key: int, positions: Tensor) -> Tensor:
    """The words at int64 ``positions``, as int64."""
    z = (positions * as_int64(GAMMA)).add_(as_int64(key + GAMMA))
    z.bitwise_xor_(shift_right(z, SHIFTS[0])).mul_(as_int64(MULTIPLIERS[0]))
    z.bitwise_xor_(shift_right(z, SHIFTS[1])).mul_(as_int64(MULTIPLIERS[1]))
    return z.bitwise_xor_(shift_right(z, SHIFTS[2]))


def _word_range(key: int, start: int, stop: int, device: torch.device) -> Tensor:
    return words(key, torch.arange(start, stop, device=device))


def signs(key: int, start: int, stop: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Entries ``start:stop`` of the sign sequence: -1 if bit i % 64 of word i // 64 is set."""
    first = start // 64
    octets = _word_range(key, first, -(-stop // 64), device).view(torch.uint8)
    bits = (torch.arange(256, device=device)[:, None] >> torch.arange(8, device=device)) & 1
    table = (1 - 2 * bits).to(dtype)
    return table.index_select(0, octets.int()).view(-1)[start - 64 * first : stop - 64 * first]


def uniforms(key: int, start: int, stop: int, device: torch.device) -> Tensor:
    """Entries ``start:stop`` of the float64 sequence in [0, 1): the top 53 bits of each word.

    They are on the host if ``device`` has no float64.
    """
    z = _word_range(key, start, stop, double_device(device))
    return shift_right(z, 11).double().mul_(2.0**-53)


def normal_pairs(z: Tensor) -> Tensor:
    """Two float64 standard normals per word, on a new last axis (Box and Muller, 1958).

    The high half of the word gives the radius and the low half the angle.
    """
    radius = shift_right(z, 32).double().add_(0.5).mul_(2.0**-32).log_().mul_(-2).sqrt_()
    angle = (z & 0xFFFFFFFF).double().mul_(2 * math.pi * 2.0**-32)
    return torch.stack((angle.cos().mul_(radius), angle.sin_().mul_(radius)), dim=-1)


def single_normal_pairs(z: Tensor) -> Tensor:
    """`normal_pairs` to within float32's rounding, for a device without float64."""
    high = shift_right(z, 32)
    # Near 1 a float32 cannot hold the uniform number, but it can hold its distance from 1.
    uniform = high.float().add_(0.5).mul_(2.0**-32)
    distance = (0xFFFFFFFF - high).float().add_(0.5).mul_(2.0**-32)
    radius = torch.where(high < 2**31, uniform.log_(), distance.neg_().log1p_()).mul_(-2).sqrt_()
    # Angles between -π and π are rounded half as much as those up to 2π.
    angle = (((z & 0xFFFFFFFF) ^ 2**31) - 2**31).float().mul_(2 * math.pi * 2.0**-32)
    return torch.stack((angle.cos().mul_(radius), angle.sin_().mul_(radius)), dim=-1)


def normals(key: int, start: int, stop: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Entries ``start:stop`` of the normal sequence: word ``i`` gives entries 2i and 2i + 1."""
    first, last = start // 2, -(-stop // 2)
    out = torch.empty(last - first, 2, dtype=dtype, device=device)
    step = block_step(last - first, _CPU_CHUNK, 1, device)
    pairs = normal_pairs if has_float64(device) else single_normal_pairs
    for begin in range(first, last, step):
        end = min(begin + step, last)
        out[begin - first : end - first] = pairs(_word_range(key, begin, end, device))
    return out.view(-1)[start - 2 * first : stop - 2 * first]
