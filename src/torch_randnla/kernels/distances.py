"""Distances between points, in units of the bandwidth and accurate wherever the points lie.

|x|² + |y|² - 2<x, y> runs at the speed of a matrix product, but cancels when two points are
much nearer to each other than to the origin. So the origin is moved into the points, and the
pairs that still cancel are computed again from their differences.
"""

import torch
from torch import Tensor

from torch_randnla.core.blocks import SHARED_CACHE
from torch_randnla.core.precision import cast_like, in_double
from torch_randnla.core.random import Stream

# A pair is recomputed if its squared distance is below this fraction of a squared norm.
_NEAR = {torch.float32: 2.0**-4, torch.float64: 2.0**-8}
_NEAR_AFTER_WIDENING = 2.0**-24
# Up to this squared norm, cancellation moves a smooth kernel by a few units of rounding.
_HARMLESS_NORM = 4.0
_FEW_FEATURES = 4  # With so few, differences cost no more than a matrix product.
_MEDIAN_POINTS = 1024  # Their half a million distances fix the median well.


def squared_distances(x: Tensor, y: Tensor, bandwidth: Tensor, smooth: bool = False) -> Tensor:
    """|(x_i - y_j) / bandwidth|² for all pairs of rows.

    ``smooth`` says that only absolute accuracy matters, because no square root follows.
    """
    return _squared_distances(x, y, bandwidth, smooth, _NEAR[x.dtype])


def _squared_distances(
    x: Tensor, y: Tensor, bandwidth: Tensor, smooth: bool, nearness: float
) -> Tensor:
    centre = min(x, y, key=len).detach().mean(0)
    u, v = (x - centre).div_(bandwidth), (y - centre).div_(bandwidth)
    uu, vv = torch.linalg.vecdot(u, u), torch.linalg.vecdot(v, v)
    reach = sorted(float(norms.detach().max()) for norms in (uu, vv))
    overflows = not reach[1] < torch.finfo(x.dtype).max / 4
    harmless = smooth and reach[0] <= _HARMLESS_NORM and not overflows
    if x.shape[1] <= _FEW_FEATURES and not harmless:
        return _by_coordinate(x, y, bandwidth)

    def widened() -> Tensor:
        wide = in_double(x), in_double(y), in_double(bandwidth)
        return cast_like(_squared_distances(*wide, False, _NEAR_AFTER_WIDENING), x)

    if overflows and x.dtype == torch.float32:
        return widened()
    squares = (uu[:, None] + vv).addmm_(u, v.T, alpha=-2)
    if harmless:
        return squares
    i, j = _entries_below(squares.detach(), nearness * uu.detach())
    if x.dtype == torch.float32 and len(i) > max(len(x), squares.numel() // 64):
        return widened()
    step = max(1, SHARED_CACHE // x.shape[1])
    exact = [
        ((x[rows] - y[columns]) / bandwidth).square().sum(1)
        for rows, columns in zip(i.split(step), j.split(step), strict=True)
    ]
    return squares.index_put_((i, j), torch.cat(exact))


def _entries_below(matrix: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
    rows = (matrix.amin(1) < limits).nonzero()[:, 0]
    i, j = (matrix[rows] < limits[rows, None]).nonzero(as_tuple=True)
    return rows[i], j


def _by_coordinate(x: Tensor, y: Tensor, bandwidth: Tensor) -> Tensor:
    squares = x.new_zeros(len(x), len(y))
    for a, b, width in zip(x.T, y.T.contiguous(), bandwidth.expand(x.shape[1]), strict=True):
        difference = (a[:, None] - b).div_(width)
        squares.addcmul_(difference, difference)
    return squares


def manhattan_distances(x: Tensor, y: Tensor, bandwidth: Tensor) -> Tensor:
    """|(x_i - y_j) / bandwidth|₁ for all pairs of rows."""
    if bandwidth.ndim == 0:
        return torch.cdist(x, y, p=1) / bandwidth
    # Dividing first rounds each point in proportion to its distance from the origin.
    u, v = (in_double(points) / in_double(bandwidth) for points in (x, y))
    return cast_like(torch.cdist(u, v, p=1), x)


def median_distance(X: Tensor, manhattan: bool = False) -> float:
    """The median distance between distinct points, or 1 if all coincide.

    Beyond 1,024 points it is that of a fixed random subset, so the same data give the same value.
    """
    X = X.detach()
    if len(X) > _MEDIAN_POINTS:
        X = X[Stream(0).permutation(len(X), X.device)[:_MEDIAN_POINTS]]
    X = in_double(X)
    if manhattan:
        distances = torch.pdist(X, p=1)
    else:
        distances = squared_distances(X, X, X.new_ones(())).triu_(1).sqrt_()
    distances = distances[distances > 0]
    if len(distances) == 0:
        return 1.0
    # torch's median is the lower of the two middle values.
    return float(distances.median() - (-distances).median()) / 2
