"""How many samples the matrix Bernstein and Chernoff inequalities ask for (Tropp, 2012)."""

import math

from torch_randnla.core.checks import check_int, check_real


def bernstein_samples(
    shape: tuple[int, int], variance: float, bound: float, error: float, *, failure: float = 0.05
) -> int:
    """How many copies of a random matrix X to average, to be within ``error`` of its mean.

    The count follows from the matrix Bernstein inequality (Tropp, 2012).

    Args:
        shape: The shape of X.
        variance: The larger of ‖E XX*‖ and ‖E X*X‖.
        bound: The largest that ‖X‖ can be.
        error: The distance allowed. Like the other norms here, it is spectral.
        failure: The chance of a larger distance that is accepted. Default: 0.05.

    Returns:
        The number of independent copies.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rla.bernstein_samples((100, 100), variance=1.0, bound=1.0, error=0.1)
        1770
    """
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(f"shape must be (rows, columns), but got {shape!r}.")
    sides = check_int("shape[0]", shape[0]) + check_int("shape[1]", shape[1])
    variance, bound = check_real("variance", variance), check_real("bound", bound)
    error = check_real("error", error, strict=True)
    failure = check_real("failure", failure, 0, 1, strict=True)
    per_logarithm = (2 * variance / error + 4 * bound / 3) / error
    return max(1, math.ceil(per_logarithm * math.log(sides / failure)))


def chernoff_samples(
    rank: int, distortion: float, *, coherence: float = 1.0, failure: float = 0.05
) -> int:
    """How many rows to sample, to keep all squared lengths in a subspace within 1 ± distortion.

    The count follows from the matrix Chernoff inequality (Tropp, 2012).

    Args:
        rank: The dimension of the subspace.
        distortion: Between 0 and 1.
        coherence: The largest ratio of a row's share of the leverage to its probability. It is 1
            for sampling by leverage, and n·max(leverage)/rank for uniform sampling of n rows.
            Default: 1.0.
        failure: The chance of a larger distortion that is accepted. Default: 0.05.

    Returns:
        The number of rows, drawn with replacement.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rla.chernoff_samples(rank=10, distortion=0.5)
        554
    """
    rank, t = check_int("rank", rank), check_real("distortion", distortion, 0, 1, strict=True)
    coherence = check_real("coherence", coherence, 1)
    failure = check_real("failure", failure, 0, 1, strict=True)
    # The upper tail, which is the heavier of the two.
    rate = (1 + t) * math.log1p(t) - t
    return math.ceil(coherence * rank * math.log(2 * rank / failure) / rate)
