"""A sketch for data with the structure of a tensor product."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_randnla.backends import ops
from torch_randnla.core.checks import check_int
from torch_randnla.core.precision import working_dtype
from torch_randnla.core.random import Seed
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.matrix import as_input


class KhatriRao(Sketch):
    """Each row is a Kronecker product of random directions (Sun, Guo, Tropp and Udell, 2018).

    Use it for `kron`, which sketches an outer product without forming it; a general input costs a
    dense product. The variance grows about threefold with each factor, so keep them few.

    Args:
        in_features: The sizes of the factors. The input's length is their product.
        out_features: The length of the sketches.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.KhatriRao((30, 40), 64, seed=0)
        >>> u, v = torch.randn(30), torch.randn(40)
        >>> torch.allclose(S.kron(u, v), S(torch.kron(u, v)), atol=1e-3)
        True
    """

    _family = "KhatriRao"

    def __init__(self, in_features: Sequence[int], out_features: int, seed: Seed = None) -> None:
        if not isinstance(in_features, list | tuple) or not in_features:
            raise TypeError(
                f"in_features must list the factors' sizes, like (28, 28), but got {in_features!r}."
            )
        sizes = tuple(check_int(f"in_features[{i}]", n) for i, n in enumerate(in_features))
        super().__init__(math.prod(sizes), out_features, seed)
        self.sizes = sizes

    def kron(self, *factors: Tensor) -> Tensor:
        """``S(x)`` for the Kronecker product x of the factors' last axes. Other axes broadcast.

        Args:
            *factors: One tensor for each of the sizes, with that size along its last axis.

        Returns:
            A tensor with the broadcast leading axes, and a last one of length ``out_features``.
        """
        inputs = [as_input(factor) for factor in factors]
        if [x.shape[-1:] for x in inputs] != [(size,) for size in self.sizes]:
            raise ValueError(
                f"kron needs factors whose last axes have the sizes {self.sizes}, but got the "
                f"shapes {[tuple(x.shape) for x in inputs]}."
            )
        rows, dtype, product = self.out_features, inputs[0].dtype, None
        for mode, x in enumerate(inputs):
            dtype, size = torch.promote_types(dtype, x.dtype), self.sizes[mode]
            # Compiled by torch 2.6, to_dense() cuts a dense tensor off from its gradient.
            x = (x if x.layout == torch.strided else x.to_dense()).to(working_dtype(x.dtype))
            y = ops.khatri_rao(x, x.ndim - 1, self._seed, False, rows, 0, size, [size], mode)
            product = y if product is None else product * (y * rows**0.5)
        assert product is not None
        return product.to(dtype)

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        window = (self._seed, transposed, self.out_features, start, stop)
        return ops.khatri_rao(x, dim, *window, list(self.sizes), 0)

    def _settings(self) -> dict[str, int]:
        sizes = {f"sizes[{i}]": size for i, size in enumerate(self.sizes)}
        return {**super()._settings(), "factors": len(self.sizes), **sizes}

    def extra_repr(self) -> str:
        return f"in_features={self.sizes}, out_features={self.out_features}"
