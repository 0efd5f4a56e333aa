"""The gradient noise scale tr Cov(g) / |E g|² (McCandlish, Kaplan, Amodei et al., 2018).

Take n examples in parts of sizes n_j, where part j adds C_j to the gradient. With μ and Σ the mean
and covariance of one example's share, E|C_j|² = n_j²|μ|² + n_j tr Σ, and likewise for the whole.
The two equations give unbiased estimates of |μ|² and tr Σ. The parts are single examples for each
parameter on the per-example path, and batches for the others.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_randnla.autograd.block_search import find_weight_blocks
from torch_randnla.autograd.graph import Graph, Op
from torch_randnla.autograd.weight_blocks import WeightBlock
from torch_randnla.core.precision import wide
from torch_randnla.curvature.estimator.one_pass import Observer
from torch_randnla.curvature.monitor.level_filter import LevelFilter
from torch_randnla.curvature.monitor.measurement import Measurement, flatten, unflatten
from torch_randnla.curvature.split import NOT_FINITE, HessianSplit

_PARTS = 8  # A batch that must be cut gives seven degrees of freedom for one step's work.
#: A guess at the number of directions that hold the gradients' noise, which the filter corrects.
_DIRECTIONS = 20


def _enters_linearly(leaf: Op) -> bool:
    """Whether the loss is linear in some use of a parameter, which its blocks would leave out."""
    waiting, seen = [leaf], {leaf}
    while waiting:
        for op, _ in waiting.pop().consumers:
            if op.top:
                return True
            if op.depends == leaf.depends and op.is_linear() and op not in seen:
                seen.add(op)
                waiting.append(op)
    return False


def _example_norms(
    graph: Graph, blocks: list[WeightBlock]
) -> tuple[list[tuple[int, Tensor]], list[Tensor | None]]:
    """Each block's parameter with Σ|g_i|², and the whole gradient, from one backward pass."""
    by_op: dict[Op, list[WeightBlock]] = {}
    for block in blocks:
        for use in block.uses:
            by_op.setdefault(use.op, []).append(block)
    waiting: dict[WeightBlock, dict[Op, Tensor]] = {}
    norms = []

    def receive(op: Op, grad: Tensor) -> None:
        for block in by_op[op]:
            waiting.setdefault(block, {})[op] = grad
            if len(waiting[block]) == len(block.uses):
                norms.append((block.parameter, block.norms(waiting.pop(block)).sum()))

    gradient = graph.sweep(*graph.seeds(), by_op, receive, graph.params)
    norms += [(block.parameter, block.norms(grads).sum()) for block, grads in waiting.items()]
    return norms, gradient


class _Moments:
    """For each parameter: the gradient, Σ|C_j|² and Σn_j²."""

    def __init__(self, measurement: Measurement) -> None:
        objective = measurement.objective

        def begin() -> Observer:
            self.params, self.examples = objective.params, 0
            self.sizes = np.zeros(len(self.params))
            self.squares = torch.zeros(
                len(self.params), dtype=objective.dtype, device=objective.device
            )
            self.gradient = self.squares.new_zeros(sum(p.numel() for p in self.params))
            return self._add

        measurement.each_graph("hessian", begin)
        group = objective.group
        self.gradient, self.squares = group.sum(self.gradient), group.sum(self.squares)
        counts, sizes = zip(*group.gather((self.examples, self.sizes)), strict=True)
        self.examples, self.sizes = sum(counts), np.sum(sizes, axis=0)

    def _add(self, split: HessianSplit) -> None:
        graph = split.graph
        used = [k for k, leaf in enumerate(graph.leaves) if leaf]
        wanted = [k for k, leaf in enumerate(graph.leaves) if leaf and not _enters_linearly(leaf)]
        layout, blocks, _ = find_weight_blocks(graph, split.counts, wanted, (), second_order=False)
        count = layout.count if layout and blocks else split.counts[0]
        norms, gradient = _example_norms(graph, [b for found in blocks.values() for b in found])
        slow = [k for k in used if k not in blocks]
        norms += [(k, wide(g).square().sum()) for k in slow if (g := gradient[k]) is not None]
        squares = [self.squares.new_zeros(())] * len(self.params)
        for k, norm in norms:
            squares[k] = squares[k] + norm.to(self.squares)
        self.squares.add_(torch.stack(squares), alpha=split.weight**2)
        self.gradient.add_(flatten(gradient, self.params, self.gradient), alpha=split.weight)
        self.sizes += count
        self.sizes[slow] += count**2 - count
        self.examples += count

    @property
    def has_parts(self) -> bool:
        return bool((self.sizes < self.examples**2).all())

    def signal_and_noise(self) -> tuple[float, float]:
        """|μ|² and tr Σ, up to one factor."""
        whole = torch.stack([g.square().sum() for g in unflatten(self.gradient, self.params)])
        whole, parts = torch.stack((whole, self.squares)).numpy(force=True).astype(np.float64)
        n = self.examples
        signal = ((whole - parts) / (n**2 - self.sizes)).sum()
        return float(signal), float(whole.sum() / n - n * signal)


def signal_share(measurement: Measurement) -> tuple[float, int] | None:
    """An estimate of |E g|² / E|g|², which may be negative, and the number of examples.

    It is None if all gradients are zero.
    """
    if measurement.objective.sharded:
        raise ValueError('A model under fully_shard has no "noise_scale". Use DDP for it.')
    moments = _Moments(measurement)
    if moments.examples > 1 and not moments.has_parts:
        if not measurement.can_cut():
            raise ValueError(
                '"noise_scale" needs the gradients of parts of a batch, but this batch is not the '
                "sum of its parts, as with a contrastive loss or a graph. Measure two or more "
                "batches at a time."
            )
        measurement.cut(min(max(2, math.ceil(moments.examples / _PARTS)), moments.examples - 1))
        moments = _Moments(measurement)
    if not moments.has_parts:
        raise ValueError('"noise_scale" needs at least two examples, but got a batch of one.')
    signal, noise = moments.signal_and_noise()
    if not math.isfinite(signal + noise):
        raise ValueError(NOT_FINITE)
    return (signal / (signal + noise), moments.examples) if signal + noise > 0 else None


def noise_scale_of(share: float) -> float | None:
    """None where the mean gradient is lost in the noise."""
    return max(1 - share, 0.0) / share if share > 0 else None


class NoiseScalePool:
    """Smooths signal and noise over the steps before they are divided.

    Each is taken as a share of E|g|², so that early steps' large gradients do not outweigh later
    ones, and so that one series stands for both.

    Attributes:
        shares: The signal's share and the number of examples, for each measurement so far.
    """

    def __init__(self, shares: Iterable[Sequence[Any]] = ()) -> None:
        self.shares: list[tuple[float, int]] = []
        for share, examples in shares:
            self.add(share, examples)

    def add(self, share: float, examples: int) -> float:
        """Take in a measurement, and return the smoothed share."""
        signal = min(max(share, 0.0), 1.0)
        # That of |mean g|² for normal gradients.
        variance = (
            (1 - signal) * (2 * (1 - signal) / examples + 4 * signal) / examples / _DIRECTIONS
        )
        observation = np.array([share]), np.array([variance])
        if not self.shares:
            self._filter = LevelFilter(*observation)
        else:
            self._filter.update(*observation)
        self.shares.append((share, examples))
        return float(self._filter.level[0])
