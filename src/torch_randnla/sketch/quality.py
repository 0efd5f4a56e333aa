"""How large a sketch must be, and how much a given one distorts."""

import bisect
import math

import torch
from torch import Tensor

from torch_randnla.core.blocks import TEMPORARY, block_length
from torch_randnla.core.checks import check_finite, check_int, check_real
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, full_precision
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.sketch.base import Sketch


def sketch_size(
    distortion: float,
    *,
    dimension: int | None = None,
    points: int | None = None,
    failure: float = 0.01,
) -> int:
    """The ``out_features`` that keep lengths within a factor ``1 ± distortion``.

    The size is a guarantee for a `Gaussian` sketch. `SparseSign` and the trigonometric families
    behave alike on most data, without that guarantee. Give either ``dimension`` or ``points``.

    Args:
        distortion: The largest relative change of a length, between 0 and 1.
        dimension: The dimension of a subspace, all of whose vectors are to keep their lengths
            (Davidson and Szarek, 2001). Give this or ``points``; both default to None.
        points: A number of points, all of whose distances are to be kept (Johnson and
            Lindenstrauss, 1984). Default: None.
        failure: The probability with which the sketch may miss; 0.01 by default.

    Returns:
        The number of rows.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rla.sketch.sketch_size(0.5, dimension=100)
        703
    """
    distortion = check_real("distortion", distortion, 0, 1, strict=True)
    failure = check_real("failure", failure, 0, 1, strict=True)
    if (dimension is None) == (points is None):
        raise ValueError("Give either dimension=, for a subspace, or points=, for a set of points.")

    def enough(dimension: int, failure: float) -> int:
        return math.ceil(
            (dimension**0.5 + math.sqrt(2 * math.log(2 / failure))) ** 2 / distortion**2
        )

    if dimension is not None:
        return enough(check_int("dimension", dimension), failure)
    from scipy.special import chdtr, chdtrc

    allowed = failure / math.comb(check_int("points", points, 2), 2)

    def keeps_one_distance(rows: int) -> bool:
        low, high = rows * (1 - distortion) ** 2, rows * (1 + distortion) ** 2
        return bool(chdtr(rows, low) + chdtrc(rows, high) <= allowed)

    return 1 + bisect.bisect_left(range(1, enough(1, allowed)), True, key=keeps_one_distance)


def _dense(name: str, A: MatrixLike, sketch: Sketch, axis: int) -> Tensor:
    if not isinstance(sketch, Sketch):
        raise TypeError(f"sketch must be a Sketch, but got {type(sketch).__name__}.")
    operator = as_operator(A)
    if operator.shape[axis] != sketch.in_features:
        raise ValueError(
            f"{name} must have {sketch.in_features} {('rows', 'columns')[axis]} for this sketch, "
            f"but has shape {operator.shape}."
        )
    check_fits(name, operator.shape, operator.dtype, operator.device, "Measure on a part of it.")
    matrix = operator.to_dense().detach()
    check_finite(name, matrix)
    # Lengths are compared by their ratios, so the scale is free to keep squares in range.
    largest = float(matrix.abs().max()) if matrix.numel() else 0.0
    return matrix / (largest or 1.0)


@full_precision
def distortion(sketch: Sketch, A: MatrixLike) -> float:
    """The least ε with ``(1 - ε)|x| ≤ |Sx| ≤ (1 + ε)|x|`` for every x in the range of ``A``.

    It is 1 or more if the sketch loses a direction. It costs a dense SVD of ``A``.

    Args:
        sketch: The sketch S.
        A: Any kind of matrix with ``sketch.in_features`` rows.

    Returns:
        ε, which is about √(rank / out_features) for a good sketch.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.SparseSign(2000, 400, seed=0)
        >>> 0.1 < rla.sketch.distortion(S, torch.randn(2000, 16)) < 0.3
        True
    """
    matrix = _dense("A", A, sketch, 0)
    U, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    basis = U[:, values > values[:1] * eps(values.dtype) * max(matrix.shape) ** 0.5]
    if basis.shape[1] == 0:
        return 0.0
    stretches = torch.linalg.svdvals(sketch @ basis)
    least = float(stretches[-1]) if len(stretches) == basis.shape[1] else 0.0
    return max(float(stretches[0]) - 1, 1 - least)


@full_precision
def pairwise_distortion(sketch: Sketch, X: MatrixLike) -> float:
    """The largest relative change that ``S(X)`` makes to a distance between two rows of ``X``.

    It compares every pair, and so measures what the lemma of Johnson and Lindenstrauss (1984)
    bounds.

    Args:
        sketch: The sketch S.
        X: Any kind of matrix with ``sketch.in_features`` columns, and one point a row.

    Returns:
        The largest ``| |Sx - Sy| / |x - y| - 1 |`` over the pairs of distinct points.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.SRHT(2000, rla.sketch.sketch_size(0.25, points=50), seed=0)
        >>> rla.sketch.pairwise_distortion(S, torch.eye(50, 2000)) < 0.25
        True
    """
    points = _dense("X", X, sketch, 1)
    points = points - points.mean(0)
    step, worst = block_length(TEMPORARY, len(points)), 0.0

    def distances(rows: Tensor, first: int) -> Tensor:
        rows = torch.view_as_real(rows).flatten(1) if rows.is_complex() else rows
        # The shortcut through inner products would lose the distances between close points.
        mode = "donot_use_mm_for_euclid_dist"
        return torch.cdist(rows[first : first + step], rows[first:], compute_mode=mode)

    images = sketch(points)
    for first in range(0, len(points), step):
        before, after = distances(points, first), distances(images, first)
        worst = max(worst, float(torch.where(before > 0, after / before - 1, 0).abs().max()))
    return worst
