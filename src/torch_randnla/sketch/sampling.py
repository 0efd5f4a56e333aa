"""The families that read only some coordinates of their input."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.backends import ops
from torch_randnla.backends.reference import sampled
from torch_randnla.backends.window import Window
from torch_randnla.core.blocks import SHARED_CACHE
from torch_randnla.core.checks import check_finite, check_int
from torch_randnla.core.random import Seed
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.sketch.base import Sketch

# Weights add up to less than 2**52, so that a float64 holds every sum of them exactly.
_TOTAL_BITS = 52


def _cumulative_weights(probabilities: Any, length: int) -> Tensor:
    p = as_tensor(probabilities)
    if p is None and isinstance(probabilities, list | tuple):
        p = torch.tensor(probabilities, dtype=torch.float64, device="cpu")
    if p is None or p.is_complex():
        raise TypeError(
            f"probabilities must be a real tensor or None, but got {probabilities!r}. "
            "Pass a seed as seed=."
        )
    if p.shape != (length,):
        raise ValueError(f"probabilities must have shape ({length},), but has {tuple(p.shape)}.")
    p = p.detach().cpu().double()
    check_finite("probabilities", p)
    if p.min() < 0 or p.max() == 0:
        raise ValueError(
            "probabilities must be nonnegative and not all zero, but range from "
            f"{p.min():g} to {p.max():g}."
        )
    return (p / p.max() * 2.0 ** (_TOTAL_BITS - length.bit_length())).ceil().long().cumsum(0)


class _Sampling(Sketch):
    _factors: int

    def __init__(
        self, in_features: int, out_features: int, probabilities: Any, nnz: int, seed: Seed
    ) -> None:
        length = check_int("in_features", in_features)
        cumulative = None if probabilities is None else _cumulative_weights(probabilities, length)
        super().__init__(in_features, out_features, seed)
        self.nnz = nnz
        self._cumulative = cumulative

    def _options(self) -> tuple[int, int, int, Tensor | None]:
        return self.in_features, self.nnz, self._factors, self._cumulative

    def _terms(self) -> tuple[Tensor, Tensor, Tensor]:
        window = Window(self._seed, False, self.out_features, 0, self.in_features)
        return sampled.terms(window, *self._options())

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        window = (self._seed, transposed, self.out_features, start, stop)
        return ops.sampled(x, dim, *window, *self._options())

    def _sparse_product(self, rows: Tensor, columns: Tensor, values: Tensor, count: int) -> Tensor:
        targets, sources, weights = self._terms()
        sources, order = sources.to(values.device).sort(stable=True)
        targets = targets.to(values.device)[order]
        weights = weights.to(values.dtype).to(values.device)[order]
        # Each entry of the input meets the run of terms that sampled its row.
        first = torch.searchsorted(sources, rows)
        repeats = torch.searchsorted(sources, rows, right=True) - first
        out = values.new_zeros(self.out_features * count)
        step = max(1, SHARED_CACHE * len(rows) // max(int(repeats.sum()), 1))
        for begin in range(0, len(rows), step):
            runs = repeats[begin : begin + step]
            run = torch.repeat_interleave(runs)
            within = torch.arange(len(run), device=run.device) - (runs.cumsum(0) - runs)[run]
            entry, term = begin + run, first[begin + run] + within
            out.index_add_(0, targets[term] * count + columns[entry], weights[term] * values[entry])
        return out.view(self.out_features, count)

    def _settings(self) -> dict[str, int]:
        return {**super()._settings(), "nnz": self.nnz}

    def get_extra_state(self) -> Tensor:
        header = super().get_extra_state()
        return header if self._cumulative is None else torch.cat((header, self._cumulative))

    def _load_tail(self, tail: Tensor) -> None:
        tail = tail.to("cpu", copy=True)
        if len(tail) and not (
            len(tail) == self.in_features
            and tail[0] >= 0
            and 0 < tail[-1] <= 1 << _TOTAL_BITS
            and (tail[1:] >= tail[:-1]).all()
        ):
            raise ValueError(f"The probabilities of the saved {self._family} are damaged.")
        self._cumulative = tail if len(tail) else None


class RowSampling(_Sampling):
    """Each output is one coordinate i, drawn with replacement, over ``sqrt(out_features * p[i])``.

    Uniform sampling misses data that sit in a few rows; leverage scores repair that (Drineas,
    Mahoney and Muthukrishnan, 2006). Choose it when rows are costly to obtain: ``S @ A`` is
    ``S.scales[:, None] * A[S.indices]``.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        probabilities: A nonnegative weight of any scale for each coordinate; uniform by default.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S, A = rla.sketch.RowSampling(1000, 64, seed=0), torch.randn(1000, 5).double()
        >>> torch.allclose(S @ A, S.scales[:, None] * A[S.indices])
        True
    """

    _family = "RowSampling"
    _factors = sampled.ONES

    def __init__(
        self,
        in_features: int,
        out_features: int,
        probabilities: Tensor | None = None,
        seed: Seed = None,
    ) -> None:
        super().__init__(in_features, out_features, probabilities, 1, seed)

    @property
    def indices(self) -> Tensor:
        """The coordinate that each output reads, on the CPU."""
        return self._terms()[1]

    @property
    def scales(self) -> Tensor:
        """What each output multiplies it by, in float64 on the CPU."""
        return self._terms()[2]


class LESS(_Sampling):
    """Each output is a sum of ``nnz`` sampled coordinates with random signs.

    With leverage scores as ``probabilities`` and ``nnz`` near the dimension of the subspace, the
    inverse of the sketched Gram matrix has almost the bias of a Gaussian sketch, which a scalar
    corrects (Dereziński, Liao, Dobriban and Mahoney, 2021).

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        probabilities: A nonnegative weight of any scale for each coordinate; uniform by default.
        nnz: The terms of each output; by default a quarter of ``out_features``, kept between 8 and
            256.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.randn(1000, 5)
        >>> S = rla.sketch.LESS(1000, 200, rla.leverage_scores(A), nnz=8, seed=0)
        >>> rla.sketch.distortion(S, A) < 0.4
        True
    """

    _family = "LESS"
    _factors = sampled.SIGNS

    def __init__(
        self,
        in_features: int,
        out_features: int,
        probabilities: Tensor | None = None,
        nnz: int | None = None,
        seed: Seed = None,
    ) -> None:
        if nnz is None:
            nnz = min(max(check_int("out_features", out_features) // 4, 8), 256)
        nnz = check_int("nnz", nnz, 1, ops.MAX_ROWS)
        super().__init__(in_features, out_features, probabilities, nnz, seed)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nnz={self.nnz}"
