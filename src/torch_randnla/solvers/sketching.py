"""From a tall matrix to the factor of a sketch that is known to have kept its rank."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.core.checks import check_int
from torch_randnla.core.random import Stream
from torch_randnla.operators.stored import DenseOperator, SparseOperator
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import as_sketch
from torch_randnla.sketch.sampling import LESS, RowSampling
from torch_randnla.solvers.factors import Factor, SpectralFactor, from_gram, noise_level
from torch_randnla.solvers.householder import Householder
from torch_randnla.solvers.tall import TallMatrix, check_entries

_DRAWS = 3  # A sketch seldom loses rank, and hardly ever three times.
_NULL_PROBES = 4  # One mixture alone can miss a lost direction.
# Scores within a factor of two or so are good enough to sample by.
_SAMPLING_PROBES = 16


@dataclass(frozen=True)
class Sketched:
    """The factor of a sketch of ``size`` rows, and the solution of the sketched problem.

    ``size`` is infinite if the matrix was no larger than its sketch, and was factored itself.
    """

    factor: Factor
    size: float
    solution: Tensor | None

    @property
    def distortion(self) -> float:
        """ε for a Gaussian sketch, with a margin for the fluctuation of small ones."""
        return min((self.factor.rank**0.5 + 1) / self.size**0.5, 0.95)


def safe_size(n: int, ratio: float = 12) -> int:
    """A size at which even a few columns are embedded reliably."""
    return max(math.ceil(ratio * n), n + 200)


def checked_size(T: TallMatrix, sketch: str | Sketch, size: int | None, default: int) -> int:
    """The number of rows that the user's arguments ask for."""
    if isinstance(sketch, Sketch):
        if size is not None and size != sketch.out_features:
            raise ValueError(f"sketch_size={size} contradicts {sketch}. Leave sketch_size out.")
        size = sketch.out_features
    if size is None:
        return default
    if check_int("sketch_size", size) < T.shape[1] and not T.root:
        raise ValueError(
            f"A sketch of {size} rows cannot keep the rank of {T.shape[1]} columns. "
            f"Raise sketch_size, to {4 * T.shape[1]} or so."
        )
    return size


def noise_cutoff(T: TallMatrix, size: float = math.inf) -> float:
    """The relative singular value that rounding alone can give to a sketch of T, or to T's QR."""
    return noise_level(T.dtype, T.height, size)


def leverage_estimates(T: TallMatrix, sketched: Sketched, probes: int, stream: Stream) -> Tensor:
    """The squared row lengths of T P, through ``probes`` random directions if that is fewer."""
    factor = sketched.factor
    if factor.rank == 0:
        return torch.zeros(T.shape[0], dtype=T.dtype.to_real(), device=T.device)
    if probes >= factor.rank:
        return T.row_lengths(factor.to_dense(T.dtype)).square()
    directions = torch.linalg.qr(stream.normal((factor.rank, probes), T))[0]
    return T.row_lengths(factor.apply(directions)).square() * (factor.rank / probes)


class Sketcher:
    """Draws sketches of one family and size, and factors them."""

    def __init__(self, T: TallMatrix, family: str | Sketch, size: int, stream: Stream) -> None:
        self.T, self.family, self.size, self.stream = T, family, size, stream
        self._scores: Tensor | None = None

    def _leverage(self) -> Tensor:
        if self._scores is None:
            T, m = self.T, self.T.height
            pilot = Sketcher(T, "sparse_sign", safe_size(T.shape[1], 4), self.stream).factored()
            scores = leverage_estimates(T, pilot, _SAMPLING_PROBES, self.stream)[:m]
            self._scores = scores + torch.finfo(scores.dtype).tiny ** 0.5
        return self._scores

    def draw(self) -> Sketch | None:
        """A new sketch, or None for the identity where a sketch would be no smaller than A."""
        m, seed = self.T.height, self.stream.next_seed()
        if self.family in ("leverage", "less"):
            if self.size >= m:
                return None
            if self.family == "less":
                return LESS(m, self.size, self._leverage(), max(self.T.shape[1], 8), seed)
            return RowSampling(m, self.size, self._leverage(), seed)
        # Made even if it is not needed, so that a wrong name is always an error.
        S = as_sketch(self.family, m, min(self.size, m), seed)
        return None if self.size >= m and S is not self.family else S

    def _factor(self, S: Sketch | None, B: Tensor | None, exact: bool) -> Sketched:
        T, size = self.T, math.inf if S is None else S.out_features
        M, cutoff = T.sketched(S), noise_cutoff(T, size)
        if not isinstance(T.A, DenseOperator | SparseOperator):
            check_entries(M)
        SB = None if B is None else T.sketched_block(S, B)
        small = TallMatrix(DenseOperator(M))
        factor = None if exact else from_gram(small.gram(), T, cutoff)
        if factor is None:
            qr = Householder(M, cutoff)
            return Sketched(qr.factor, size, None if SB is None else qr.fit(SB)[0])
        if SB is None:
            return Sketched(factor, size, None)
        X = factor.apply(factor.adjoint(small.H @ SB))
        X = X + factor.apply(factor.adjoint(small.H @ (SB - M @ X)))
        return Sketched(factor, size, X)

    def _lost_rank(self, sketched: Sketched) -> bool:
        """Whether T acts on directions that its sketch sends to zero."""
        T, factor = self.T, sketched.factor
        if not isinstance(factor, SpectralFactor) or factor.null is None:
            return False
        mixture = self.stream.probes(factor.dropped.shape[1], _NULL_PROBES, T, "sphere")
        lengths = T.normal_residual(factor.dropped @ mixture)[1]
        check_entries(lengths)
        noise = noise_cutoff(T, sketched.size) * factor.largest * len(mixture) ** 0.5
        return float(lengths.max()) > 10 * noise

    def factored_with(
        self, B: Tensor | None = None, exact: bool = False
    ) -> tuple[Sketched, Sketch | None]:
        """A factored sketch, with the sketch itself. ``exact`` insists on Householder QR.

        A sketch that loses rank is drawn again. A family that keeps failing, as uniform sampling
        does on coherent data, gives way to sparse signs, and those to the matrix itself.
        """
        for _ in range(1 if isinstance(self.family, Sketch) else _DRAWS):
            S = self.draw()
            sketched = self._factor(S, B, exact)
            if S is None or not self._lost_rank(sketched):
                return sketched, S
        if self.family == "sparse_sign":
            self.size *= 4
        self.family, self.size = "sparse_sign", max(self.size, safe_size(self.T.shape[1], 4))
        return self.factored_with(B, exact)

    def factored(self, B: Tensor | None = None) -> Sketched:
        return self.factored_with(B)[0]
