"""Random directions for random features, stored densely or as products of Hadamard matrices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.core.memory import check_fits
from torch_randnla.core.random import Stream
from torch_randnla.kernels.functions import DOT_PRODUCT, SHIFT_INVARIANT, Kernel
from torch_randnla.sketch import hadamard_transform

METHODS = ("orthogonal", "iid", "structured")

# Three signed Hadamard transforms mix a shorter vector too little to pass for a rotation.
_MIN_HADAMARD = 64
_CPU = torch.device("cpu")


class Projection(NamedTuple):
    """The map x ↦ (<w_1, x>, <w_2, x>, ...), in float32 whatever it is applied to.

    Dense: ``directions`` has a row for each w. Structured: it holds the signs, of shape
    (3, blocks, length), of the blocks H D₃ H D₂ H D₁, and w_i is ``radii[i]`` times row
    ``rows[i]`` of their stack, or row i without ``rows``.
    """

    directions: Tensor
    rows: Tensor | None = None
    radii: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        directions = self.directions.to(x)
        if self.radii is None:
            return x @ directions.T
        z = torch.nn.functional.pad(x, (0, directions.shape[2] - x.shape[1]))[:, None]
        for signs in directions:
            z = hadamard_transform(z * signs)
        z = z.flatten(1)
        z = z[:, : len(self.radii)] if self.rows is None else z[:, self.rows.to(z.device)]
        return z * self.radii.to(x)


def draw_projection(
    kernel: Kernel, method: str, features: int, groups: Sequence[int], rng: Stream
) -> Projection:
    """Directions from the law that ``kernel`` needs, in independent groups of the given sizes.

    Within a group they are independent ("iid"), or orthogonal in blocks, exactly ("orthogonal")
    or by fast transforms ("structured"), after Yu, Suresh, Choromanski, Holtmann-Rice and Kumar
    (2016).
    """
    count, like = sum(groups), torch.empty(0, dtype=torch.float64, device=_CPU)
    if method == "structured":
        remedy = "Use fewer features."
        check_fits("Drawing these random features", (4, count + features), like.dtype, _CPU, remedy)
        length = max(_MIN_HADAMARD, 1 << (features - 1).bit_length())
        rows, blocks = [], 0
        for size in groups:
            rows.append(blocks * length + torch.arange(size, device=_CPU))
            blocks += -(-size // length)
        return Projection(
            rng.signs((3, blocks, length), like).float(),
            torch.cat(rows) if len(groups) > 1 else None,
            _radii(kernel, length, count, rng).float(),
        )
    remedy = 'Use method="structured".'
    check_fits("Drawing these random features", (count, features), like.dtype, _CPU, remedy)
    if method == "orthogonal":
        units = torch.cat([_orthogonal_rows(size, features, like, rng) for size in groups])
        return Projection((units * _radii(kernel, features, count, rng)[:, None]).float())
    if kernel.name in DOT_PRODUCT:
        return Projection(rng.signs((count, features), like).float())
    if kernel.name == "laplace_l1":
        cauchy = torch.tan(math.pi * (rng.uniform((count, features), _CPU) - 0.5))
        return Projection(cauchy.float())
    directions = rng.normal((count, features), like)
    if kernel.name in SHIFT_INVARIANT:
        directions *= _tail_factors(kernel.smoothness, rng.uniform((count,), _CPU))[:, None]
    return Projection(directions.float())


def _orthogonal_rows(count: int, length: int, like: Tensor, rng: Stream) -> Tensor:
    """Uniform unit vectors, orthogonal within each run of ``length``."""
    full, rest = divmod(count, length)
    parts = []
    for shape in ((full, length, length), (1, length, rest)):
        Q, R = torch.linalg.qr(rng.normal(shape, like))
        # Without these signs the factor is neither uniform nor the same in every LAPACK.
        Q *= R.diagonal(dim1=1, dim2=2).sign()[:, None]
        parts.append(Q.mT.reshape(-1, length))
    return torch.cat(parts)


def _radii(kernel: Kernel, length: int, count: int, rng: Stream) -> Tensor:
    """Lengths for unit directions. Each has the right law, and together they are stratified."""
    if kernel.name not in SHIFT_INVARIANT:
        return torch.full((count,), length**0.5, dtype=torch.float64, device=_CPU)

    def levels() -> Tensor:
        return (rng.permutation(count, _CPU) + rng.uniform((count,), _CPU)) / count

    return _chi_square(length, levels()).sqrt() * _tail_factors(kernel.smoothness, levels())


def _tail_factors(nu: float, levels: Tensor) -> Tensor:
    """What turns Gaussian frequencies into Matérn ones, which are Student with 2ν degrees."""
    if nu == math.inf:
        return torch.ones_like(levels)
    # Beyond the limit a frequency is noise either way, and it must stay finite.
    return (2 * nu / _chi_square(2 * nu, levels)).sqrt().clamp(max=1e12)


def _chi_square(degrees: float, levels: Tensor) -> Tensor:
    from scipy.special import gammaincinv

    return 2 * torch.from_numpy(gammaincinv(degrees / 2, levels.numpy()))
