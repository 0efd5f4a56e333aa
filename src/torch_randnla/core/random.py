"""Seeds, and the stream from which an algorithm takes its random draws."""

import math
import numbers
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torch_randnla.core import counter
from torch_randnla.core.checks import check_choice
from torch_randnla.core.precision import Typed as Typed
from torch_randnla.core.precision import in_double, to_device

Seed: TypeAlias = int | torch.Generator | None

DISTRIBUTIONS = ("signs", "sphere", "gaussian")


def resolve_seed(seed: Seed) -> int:
    """The signed 64-bit integer that ``seed`` stands for.

    An int is itself. A generator, or the global generator for ``None``, is advanced by one draw.
    """
    if seed is None or isinstance(seed, torch.Generator):
        device = torch.device("cpu") if seed is None else seed.device
        return int(torch.randint(-(2**63), 2**63 - 1, (), generator=seed, device=device))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int, a torch.Generator or None, but got {seed!r}.")
    if not -(2**63) <= int(seed) < 2**64:
        raise ValueError(f"seed must fit in 64 bits, but got {seed}.")
    return counter.as_int64(int(seed))


def private_seed(seed: Seed) -> int:
    """Like `resolve_seed`, but ``None`` reads the global generator without advancing it.

    For monitors and optimizers: ``torch.manual_seed`` governs them, and training with them draws
    the same numbers as training without.
    """
    if seed is None:
        copy = torch.Generator()
        copy.set_state(torch.get_rng_state())
        return counter.derive_key(resolve_seed(copy), -1)
    return resolve_seed(seed)


class Stream:
    """A sequence of independent draws, each the same on every device and in every precision.

    Its whole state is the two integers ``seed`` and ``draws``.
    """

    def __init__(self, seed: Seed = None, draws: int = 0) -> None:
        self.seed = resolve_seed(seed)
        self.draws = draws

    def next_seed(self) -> int:
        """A fresh seed, for a sketch or for another randomized call."""
        self.draws += 1
        # Negative stream numbers keep these apart from the streams of a sketch with this seed.
        return counter.derive_key(self.seed, -1 - self.draws)

    def signs(self, shape: Sequence[int], like: Typed) -> Tensor:
        """Independent ±1, in the dtype and on the device of ``like``."""
        flat = counter.signs(self.next_seed(), 0, math.prod(shape), like.dtype, like.device)
        return flat.view(tuple(shape))

    def orthogonal_signs(self, shape: Sequence[int], like: Typed) -> Tensor:
        """Random rows and columns of the least Hadamard matrix that has enough of both."""
        digits, host = (max(shape) - 1).bit_length(), torch.device("cpu")
        places = (self.permutation(1 << digits, host)[:size, None] for size in shape)
        bits = ((x >> torch.arange(digits, device=host) & 1).to(like.dtype) for x in places)
        rows, columns = (to_device(x, like.device) for x in bits)
        # Entry (i, j) is -1 if i and j have an odd number of bits in common.
        return (rows @ columns.T).remainder_(2).mul_(-2).add_(1)

    def normal(self, shape: Sequence[int], like: Typed, first_row: int = 0) -> Tensor:
        """Standard normals; complex ones, with E|g|² = 1, if ``like`` is complex.

        They are the rows from ``first_row`` on of any taller draw.
        """
        key, size, start = self.next_seed(), math.prod(shape), first_row * math.prod(shape[1:])
        stop = start + size
        if not like.dtype.is_complex:
            return counter.normals(key, start, stop, like.dtype, like.device).view(tuple(shape))
        parts = counter.normals(key, 2 * start, 2 * stop, like.dtype.to_real(), like.device)
        return torch.view_as_complex(parts.mul_(0.5**0.5).view(size, 2)).view(tuple(shape))

    def uniform(self, shape: Sequence[int], device: torch.device) -> Tensor:
        """Float64 numbers in [0, 1), which are on the host if ``device`` has no float64."""
        return counter.uniforms(self.next_seed(), 0, math.prod(shape), device).view(tuple(shape))

    def integers(self, high: int, shape: Sequence[int], device: torch.device) -> Tensor:
        """Integers in ``range(high)``."""
        return to_device(self.uniform(shape, device).mul_(high).long(), device)

    def permutation(self, n: int, device: torch.device) -> Tensor:
        return to_device(self.uniform((n,), device).argsort(stable=True), device)

    def choice(self, weights: Tensor, count: int) -> Tensor:
        """``count`` indices, with replacement, in proportion to nonnegative ``weights``."""
        cumulative = in_double(weights.detach()).cumsum(0)
        # Points in (0, total], searched from the left, never land on a zero weight.
        points = (1 - self.uniform((count,), weights.device)) * cumulative[-1]
        return to_device(torch.searchsorted(cumulative, points), weights.device)

    def probes(self, n: int, count: int, like: Typed, distribution: str = "signs") -> Tensor:
        """An n×count block of independent columns with E ww* = I.

        For a complex ``like``, "signs" are uniform phases.
        """
        check_choice("distribution", distribution, DISTRIBUTIONS)
        if distribution == "signs" and not like.dtype.is_complex:
            return self.signs((count, n), like).T
        block = self.normal((count, n), like)
        if distribution == "signs":
            block = block.sgn()
        elif distribution == "sphere":
            block *= n**0.5 / torch.linalg.vector_norm(block, dim=1, keepdim=True)
        return block.T


class SignPool(Stream):
    """A stream that cuts small blocks of signs from a large one, which costs far less for each.

    The blocks are views, and must not be written to.
    """

    _SIZE = 1 << 16

    def __init__(self, seed: Seed = None) -> None:
        super().__init__(seed)
        self._pool, self._left = torch.empty(0), 0
        self._orthogonal: dict[tuple[object, ...], Tensor] = {}

    def orthogonal_signs(self, shape: Sequence[int], like: Typed) -> Tensor:
        """Always the same matrix for a shape. It suits a caller that flips its rows and columns."""
        if (key := (*shape, like.dtype, like.device)) not in self._orthogonal:
            self._orthogonal[key] = super().orthogonal_signs(shape, like)
        return self._orthogonal[key]

    def signs(self, shape: Sequence[int], like: Typed) -> Tensor:
        size = math.prod(shape)
        if size > self._SIZE // 4:
            return super().signs(shape, like)
        if size > self._left:
            self._pool, self._left = super().signs((self._SIZE,), like), self._SIZE
        self._left -= size
        block = self._pool[self._left : self._left + size]
        return block.view(tuple(shape)).to(like.device, like.dtype)
