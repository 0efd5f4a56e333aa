"""Products X*Y of blocks with up to billions of entries, accurate and with small temporaries."""

from collections.abc import Iterator

from torch import Tensor

from torch_randnla.core.blocks import SHARED_CACHE, block_step
from torch_randnla.core.long_sums import inner
from torch_randnla.core.precision import in_double

# BLAS loses speed on shorter sums.
_LEAST_BLOCK_ROWS = 2048
# Narrow panels skip more of a triangle, and wide ones multiply faster.
_NARROWEST_PANEL, _WIDEST_PANEL = 128, 384


def block_rows(X: Tensor) -> int:
    """How many rows to take at a time: few enough for a CPU's cache, and enough for BLAS."""
    return block_step(len(X), SHARED_CACHE, X.shape[1], X.device, _LEAST_BLOCK_ROWS)


def row_chunks(X: Tensor) -> Iterator[slice]:
    """Ranges of rows that still fit in cache once they are made double."""
    step = block_step(len(X), SHARED_CACHE // 2, X.shape[1], X.device, _LEAST_BLOCK_ROWS)
    return (slice(start, start + step) for start in range(0, max(len(X), 1), step))


def gram(X: Tensor, Y: Tensor, *, exact: bool = False) -> Tensor:
    """X* Y in double precision, which is on the host if the device has none.

    With ``exact`` the entries are also multiplied in double, and cannot overflow.
    """
    if not exact:
        return in_double(inner(X, Y))
    total = in_double(Y.new_zeros(X.shape[1], Y.shape[1]))
    for rows in row_chunks(X):
        total = total + in_double(X[rows]).mH @ in_double(Y[rows])
    return total


def panels(n: int) -> Iterator[tuple[int, int]]:
    """The start and stop of the panels in which a triangle of size n is filled."""
    aim = min(max(n // 8, _NARROWEST_PANEL), _WIDEST_PANEL)
    width = max(1, -(-n // max(1, round(n / aim))))
    return ((start, min(start + width, n)) for start in range(0, n, width))


def add_gram(G: Tensor, X: Tensor) -> Tensor:
    """Add X*X to the upper triangle of G, or to the lower one if given ``G.T``, and return G.

    Torch has no symmetric product, so panels of rows skip most of the other triangle. G may have
    a wider dtype than X.
    """
    for start, stop in panels(len(G)):
        left, right = X[:, start:stop].mH, X[:, start:]
        if G.dtype == X.dtype:
            G[start:stop, start:].addmm_(left, right)
        else:
            G[start:stop, start:] += left @ right
    return G


def lower_gram(X: Tensor) -> Tensor:
    """The lower triangle of XX', for a real X."""
    return add_gram(X.new_zeros(len(X), len(X)).T, X.T).T


def mirrored(lower: Tensor) -> Tensor:
    """The symmetric matrix with this lower triangle."""
    return lower.tril().add_(lower.tril(-1).T)
