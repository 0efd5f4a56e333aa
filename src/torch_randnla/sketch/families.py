"""The sparse, trigonometric and dense families of sketches, and their names."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torch_randnla.backends import ops
from torch_randnla.backends.reference import dense, sparse_sign
from torch_randnla.backends.reference.sampled import NORMALS
from torch_randnla.backends.window import Window
from torch_randnla.core.blocks import CORE_CACHE, LARGE_TEMPORARY
from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.counter import derive_key
from torch_randnla.core.precision import working_dtype
from torch_randnla.core.random import Seed
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.sampling import LESS, RowSampling


def check_nnz(nnz: int | None, out_features: int) -> int:
    if nnz is None:
        return min(8, out_features)
    nnz = check_int("nnz", nnz)
    if nnz > out_features:
        raise ValueError(
            f"nnz={nnz} nonzeros do not fit in a column of out_features={out_features} entries. "
            "Lower nnz, or leave it out."
        )
    return nnz


def padded_length(in_features: int, out_features: int = 1) -> int:
    """The next power of two, which must have ``out_features`` rows to sample."""
    padded = 1
    while padded < in_features:
        padded *= 2
    if out_features > padded:
        raise ValueError(
            f"out_features must be at most {padded}, the padded length of {in_features} features, "
            f"but got {out_features}. Use SparseSign or Gaussian to map to a larger size."
        )
    return padded


class SparseSign(Sketch):
    """``nnz`` entries ±1/√nnz in each column, one in each of ``nnz`` blocks of rows.

    The default choice: it distorts about as little as a Gaussian sketch, at ``nnz`` additions per
    entry of the input, and takes sparse input at that cost too (Kane and Nelson, 2014).

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        nnz: The nonzeros in each column; by default 8, or ``out_features`` if that is less.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.SparseSign(1000, 64, seed=0)
        >>> S.to_dense().count_nonzero(dim=0).unique().tolist()
        [8]
        >>> tuple((S @ torch.randn(1000, 5)).shape)
        (64, 5)
    """

    _family = "SparseSign"

    def __init__(
        self, in_features: int, out_features: int, nnz: int | None = None, seed: Seed = None
    ) -> None:
        super().__init__(in_features, out_features, seed)
        self.nnz = check_nnz(nnz, self.out_features)

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        window = (self._seed, transposed, self.out_features, start, stop)
        return ops.sparse_sign(x, dim, *window, self.nnz)

    def _sparse_product(self, rows: Tensor, columns: Tensor, values: Tensor, count: int) -> Tensor:
        out = values.new_zeros(self.out_features * count)
        key, step = derive_key(self.seed, 0), max(1, CORE_CACHE // self.nnz)
        for row, column, value in zip(
            *(t.split(step) for t in (rows, columns, values)), strict=True
        ):
            targets, signs = sparse_sign.nonzeros(key, self.out_features, self.nnz, row)
            out.index_add_(0, (targets * count + column).flatten(), (signs * value).flatten())
        return out.view(self.out_features, count) * self.nnz**-0.5

    def _dense(self, start: int, stop: int, like: Tensor) -> Tensor:
        columns = torch.arange(stop - start, device=like.device)
        return self._sparse_product(
            columns + start, columns, like.new_ones(len(columns)), len(columns)
        )

    def _settings(self) -> dict[str, int]:
        return {**super()._settings(), "nnz": self.nnz}

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nnz={self.nnz}"


class CountSketch(SparseSign):
    """One entry ±1 in each column (Charikar, Chen and Farach-Colton, 2002).

    The cheapest sketch, but a subspace of dimension k can need k² rows. Prefer `SparseSign`.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.CountSketch(1000, 64, seed=0)
        >>> S.to_dense().abs().sum(0).unique().tolist()
        [1.0]
    """

    _family = "CountSketch"

    def __init__(self, in_features: int, out_features: int, seed: Seed = None) -> None:
        super().__init__(in_features, out_features, 1, seed)


class SRHT(Sketch):
    """Random signs, a Hadamard transform, and a sample of its rows (Ailon and Chazelle, 2006).

    The input is padded with zeros to a power of two. Every entry is ±1/√out_features, and without
    padding the rows are orthogonal. The sample is stratified, so data in a few neighbouring
    coordinates keep their rank. The worst subspace of dimension k needs about k log k rows.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches: at most the padded length.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.SRHT(1024, 64, seed=0)
        >>> torch.allclose(S @ S.T.to_dense(), 1024 / 64 * torch.eye(64), atol=1e-4)
        True
    """

    _family = "SRHT"

    def __init__(self, in_features: int, out_features: int, seed: Seed = None) -> None:
        super().__init__(in_features, out_features, seed)
        self._padded = padded_length(self.in_features, self.out_features)

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        window = (self._seed, transposed, self.out_features, start, stop)
        return ops.srht(x, dim, *window, self._padded)


class SRFT(Sketch):
    """Random signs, a cosine or Fourier transform, and a stratified sample of its rows.

    Real input gets the DCT and complex input the DFT (Woolfe, Liberty, Rokhlin and Tygert, 2008),
    so these are two different matrices: convert operands that belong together to one dtype. There
    is no padding, and the rows are orthogonal. `SRHT` is faster.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches: at most ``in_features``.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.SRFT(1000, 64, seed=0)
        >>> torch.allclose(S @ S.T.to_dense(), 1000 / 64 * torch.eye(64), atol=1e-4)
        True
    """

    _family = "SRFT"

    def __init__(self, in_features: int, out_features: int, seed: Seed = None) -> None:
        super().__init__(in_features, out_features, seed)
        if self.out_features > self.in_features:
            raise ValueError(
                f"out_features must be at most in_features={in_features}, but got {out_features}. "
                "Use SparseSign or Gaussian to map to a larger size."
            )

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        window = (self._seed, transposed, self.out_features, start, stop)
        return ops.srft(x, dim, *window, self.in_features)


class FJLT(Sketch):
    """Random signs, a Hadamard transform, and a sparse Gaussian matrix (Ailon and Chazelle, 2006).

    Each output combines ``nnz`` entries of the transform, drawn uniformly. The whole transform is
    formed, for some vectors at a time, which `SRHT` avoids.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        nnz: The entries of the transform in each output; 32 by default.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.FJLT(1000, 200, seed=0)
        >>> rla.sketch.distortion(S, torch.eye(1000, 5)) < 0.3
        True
    """

    _family = "FJLT"

    def __init__(
        self, in_features: int, out_features: int, nnz: int = 32, seed: Seed = None
    ) -> None:
        super().__init__(in_features, out_features, seed)
        self.nnz = check_int("nnz", nnz, 1, ops.MAX_ROWS)
        self._padded = padded_length(check_int("in_features", in_features, 1, 2**30))

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        n, others = self._padded, [axis for axis in range(x.ndim) if axis != dim]
        entries = n * math.prod([x.shape[axis] for axis in others])
        for axis in others if entries > LARGE_TEMPORARY else ():
            if x.shape[axis] > 1:
                parts = x.split(max(1, LARGE_TEMPORARY * x.shape[axis] // entries), axis)
                return torch.cat(
                    [self._product(p, dim, transposed, start, stop) for p in parts], axis
                )
        mixing = (dim, self._seed, transposed, n, start, stop, n)
        sampling = (
            dim,
            self._seed,
            transposed,
            self.out_features,
            0,
            n,
            n,
            self.nnz,
            NORMALS,
            None,
        )
        y = x.to(working_dtype(x.dtype))
        if transposed:
            return ops.srht(ops.sampled(y, *sampling), *mixing).to(x.dtype)
        return ops.sampled(ops.srht(y, *mixing), *sampling).to(x.dtype)

    def _settings(self) -> dict[str, int]:
        return {**super()._settings(), "nnz": self.nnz}

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, nnz={self.nnz}"


class _Dense(Sketch):
    _gaussian: bool

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        window = (self._seed, transposed, self.out_features, start, stop)
        return ops.dense(x, dim, *window, self._gaussian, self.in_features)

    def _dense(self, start: int, stop: int, like: Tensor) -> Tensor:
        window = Window(self._seed, False, self.out_features, start, stop)
        return dense.transposed_columns(window, self._gaussian, start, stop, like.real).T.to(
            like.dtype
        )


class Gaussian(_Dense):
    """Independent N(0, 1/out_features) entries: the sketch that the theory describes exactly.

    It costs a dense product. A matrix of up to 128 MiB is kept after its first use, and a larger
    one is generated anew for each product. Halko, Martinsson and Tropp (2011) give its theory.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.Gaussian(1000, 200, seed=0)
        >>> rla.sketch.distortion(S, torch.eye(1000, 5)) < 0.3
        True
    """

    _family = "Gaussian"
    _gaussian = True


class Rademacher(_Dense):
    """Independent entries ±1/√out_features (Achlioptas, 2003): a cheaper `Gaussian`.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rla.sketch.Rademacher(1000, 64, seed=0).to_dense().unique().tolist()
        [-0.125, 0.125]
    """

    _family = "Rademacher"
    _gaussian = False


SketchName = Literal[
    "sparse_sign",
    "srht",
    "gaussian",
    "rademacher",
    "count_sketch",
    "srft",
    "fjlt",
    "row_sampling",
    "less",
]
_BY_NAME: dict[str, Callable[..., Sketch]] = {
    "sparse_sign": SparseSign,
    "srht": SRHT,
    "gaussian": Gaussian,
    "rademacher": Rademacher,
    "count_sketch": CountSketch,
    "srft": SRFT,
    "fjlt": FJLT,
    "row_sampling": RowSampling,
    "less": LESS,
}


def as_sketch(
    sketch: str | Sketch, in_features: int, out_features: int, seed: Seed = None
) -> Sketch:
    """A new sketch of the named family, or ``sketch`` itself, which keeps its own size and seed."""
    if isinstance(sketch, Sketch):
        if sketch.in_features != in_features:
            raise ValueError(
                f"sketch must have in_features={in_features} for this input, but got {sketch}."
            )
        return sketch
    if not isinstance(sketch, str):
        raise TypeError(f"sketch must be a family's name or a Sketch, but got {sketch!r}.")
    check_choice("sketch", sketch, _BY_NAME)
    return _BY_NAME[sketch](in_features, out_features, seed=seed)
