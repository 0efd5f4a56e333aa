"""The Gauss-Newton matrix of a closure's loss: its products, and the rows of its square root."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.convex_terms import find_convex_terms
from torch_randnla.autograd.graph import graph_of
from torch_randnla.core.random import Stream
from torch_randnla.optim.jacobian.matrix import Jacobian
from torch_randnla.optim.jacobian.ownership import MOST_CLASSES, Segment
from torch_randnla.optim.step.base import Memory
from torch_randnla.optim.step.derivatives import Linearization, SecondDerivative
from torch_randnla.optim.step.layout import FlatParameters, Map
from torch_randnla.optim.step.shards import Shards


def _width(tensor: Tensor) -> int:
    """The entries per example."""
    return math.prod(tensor.shape[1:])


class GaussNewton:
    """B'B + R, where B is the Jacobian of ``whitened`` and R the Hessian of the ``rest``.

    Both are this rank's share, and results are summed over the ranks.
    """

    def __init__(
        self,
        layout: FlatParameters,
        shards: Shards,
        whitened: Sequence[Tensor] = (),
        rest: SecondDerivative | None = None,
        squares: bool = True,
    ) -> None:
        self.squares, self.has_terms = squares, bool(whitened)
        self.whitened = [t for t in whitened if t.numel()]
        self.rest, self.layout, self.shards = rest, layout, shards
        self.map = Linearization(self.whitened, layout)

    @classmethod
    def of_loss(cls, loss: Tensor | None, layout: FlatParameters, shards: Shards) -> "GaussNewton":
        """B from the terms of the loss that are understood, and R from whatever else it holds."""
        if loss is None:
            return cls(layout, shards)
        graph = graph_of(loss, layout.params)
        terms = find_convex_terms(graph)
        rest = SecondDerivative(graph, layout, terms.held)
        return cls(layout, shards, terms.whitened, rest, terms.squares)

    def _rest_times(self, v: Tensor) -> Tensor:
        return torch.zeros_like(v) if self.rest is None or self.rest.is_zero else self.rest(v)

    def __call__(self, v: Tensor) -> Tensor:
        return self.shards.product(lambda: self.map.vjp(self.map.jvp(v)) + self._rest_times(v))

    def penalty(self, stream: Stream) -> Tensor:
        """The diagonal of R if that is all of it, as for a weight penalty, or else its mean."""
        probes = stream.signs((2, self.layout.size), self.layout)
        first, second = probes * self.shards.product(
            lambda: torch.stack([*map(self._rest_times, probes)])
        )
        if bool((first == first[0]).all()) or not torch.allclose(first, second, 1e-3, 0):
            return ((first + second).mean() / 2).clamp_min(0)
        return first.clamp_min(0)

    def shape(self) -> tuple[int, int]:
        """The examples of all ranks, and the most rows of B that one example has."""
        examples = sum(t.numel() // _width(t) for t in self.whitened)
        table = self.shards.gather([examples, max(map(_width, self.whitened), default=1)])
        return int(sum(row[0] for row in table)), int(max(row[1] for row in table))

    @torch.enable_grad()
    def _residuals(self, passes: int | None, stream: Stream) -> tuple[Tensor, list[Segment]]:
        pieces, segments, start = [self.layout.zeros(0).flatten()], [], 0
        draws = Stream(stream.next_seed() ^ self.shards.rank)
        for tensor in self.whitened:
            rows = tensor.reshape(-1, _width(tensor)).to(self.layout.dtype)
            if passes is not None and passes < rows.shape[1]:
                signs = (draws.signs(rows.shape, rows) for _ in range(passes))
                rows = torch.stack([(rows * z).sum(1) for z in signs], dim=1) / passes**0.5
            count, width = rows.shape
            stride = width if width <= max(count, MOST_CLASSES) else 1
            pieces.append(rows.flatten())
            segments.append([start, start + rows.numel(), stride])
            start += rows.numel()
        if all(stride == 1 for _, _, stride in segments):
            segments = [[0, start, 1]]
        return torch.cat(pieces), segments

    def root(self, passes: int | None, memory: Memory, stream: Stream) -> Jacobian:
        """This rank's rows of B, or ``passes`` random sums of each example's rows.

        Either way the rows' Gram matrix is B'B on average. ``memory`` keeps the classes of rows,
        which take many passes to find.
        """
        with self.shards.agree():
            residuals, segments = self._residuals(passes, stream)
            known = memory.get("classes", {})
            same = known.get("size") == len(residuals)
            # A search that has failed once is not repeated.
            search = not same or known["separated"]
            J = Jacobian(residuals, self.layout, known["segments"] if same else segments, search)
        memory["classes"] = {"size": J.size, "segments": J.segments, "separated": J.separated}
        return J


def batch_curvature(
    loss: Tensor | None, layout: FlatParameters, shards: Shards
) -> tuple[Map, bool]:
    """Products with the curvature of a loss, and whether that is positive semidefinite for sure."""
    with shards.agree(), torch.enable_grad():
        share = None if loss is None or not shards.weight else loss * shards.weight
        curvature = GaussNewton.of_loss(share, layout, shards)
    return curvature, not shards.any(lambda: bool(curvature.rest and not curvature.rest.is_zero))
