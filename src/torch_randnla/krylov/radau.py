"""A bound on the error of Lanczos quadrature, from Gauss-Radau rules (Golub and Meurant, 1994).

Where the derivatives of f keep their signs, as for log x, 1/x, powers and exponentials, v*f(A)v
lies between the Gauss rule and a rule with one more node fixed at an end of the spectrum. Unlike
the change between steps, that gap stays wide on a plateau, while a cluster of small eigenvalues
still looks like a single node.

The ends come from the same run: the Christoffel function at a point outside the nodes bounds the
weight of v beyond that point (the Chebyshev-Markov-Stieltjes inequalities).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_randnla.krylov.expansion import ScalarFunction

# Distances at which an end is tried, relative to the largest node, four to an octave.
_DISTANCES = 2.0 ** (np.arange(-160, 25) / 4)
# The chance that random probes give an eigenvector less than the weight that counts as unseen.
_UNLUCKY = 1e-6
# Sign probes have other tails than Gaussian ones, so far less than the mean weight of 1 is asked.
_MOST_UNSEEN = 0.05
# A given vector is taken to have at least this share of an even weight on each eigenvector.
_LEAST_SHARE = 1e-4
# How finely the way from a node to an end is searched for the edge of the domain of f.
_DOMAIN_POINTS = 64
# A known end is moved out by this share, since rounding lets the nodes pass it.
_MARGIN = 0.1


class Ritz(NamedTuple):
    """For each run: the eigenvalues of T, the ends of its eigenvectors, and the next β."""

    nodes: Tensor
    first: Tensor
    last: Tensor
    beta: Tensor

    @property
    def residuals(self) -> Tensor:
        return self.beta[:, None] * self.last.abs()


def unseen_by_probes(count: int, n: int) -> float:
    """A mean weight on one eigenvector, for unit probes, that is too small to occur by chance."""
    from scipy.special import gammaincinv

    return min(2 * float(gammaincinv(count / 2, _UNLUCKY)) / count, _MOST_UNSEEN) / n


def unseen_by_vectors(count: int, n: int, rtol: float) -> float:
    """The same for the user's own vectors, of which any one may hold all that weight."""
    return _LEAST_SHARE * min(rtol, 1 / n) / count


def _weight_beyond(ritz: Ritz, points: Tensor) -> Tensor:
    """For each point outside the nodes, a bound on the runs' mean weight beyond it."""
    total = torch.zeros_like(points)
    for nodes, first, last, beta in zip(*ritz, strict=True):
        # Up to a factor, these are the coordinates of the orthogonal polynomials at each point.
        values = beta * last / (nodes - points[:, None])
        total += (values @ first).square() / (1 + values.square().sum(dim=1))
    return total / len(ritz.nodes)


def lower_end(ritz: Ritz, unseen: float, noise: float, known: float | None, strict: bool) -> float:
    """A point below the nodes, beyond which the runs have a mean weight of less than ``unseen``.

    ``known`` is a point that the spectrum is said to lie above. A matrix whose nodes are all
    positive is taken to have no eigenvalue below the ``noise`` of its largest. Unless
    ``strict``, it has none further below the nodes than their residuals, if that stays positive.
    """
    least, size = float(ritz.nodes.min()), float(ritz.nodes.abs().max())
    points = least - size * torch.from_numpy(_DISTANCES)
    empty = points[_weight_beyond(ritz, points) <= unseen]
    end = float(empty[0] if len(empty) else points[-1])
    floors = [noise * size]
    if not strict and least > 0:
        lowest = ritz.nodes.argmin(dim=1, keepdim=True)
        floors.append(float((ritz.nodes - ritz.residuals).gather(1, lowest).min()))
    if known is not None:
        floors.append(known - _MARGIN * min(abs(known), size))
    end = max([end, *(floor for floor in floors if floor < least)])
    # Nodes at the level of rounding are the null space of a semidefinite matrix.
    return least if abs(least) <= noise * size else end


def upper_end(ritz: Ritz, unseen: float, noise: float, known: float | None, strict: bool) -> float:
    """`lower_end`, from the other side."""
    mirrored = ritz._replace(nodes=-ritz.nodes)
    return -lower_end(mirrored, unseen, noise, None if known is None else -known, strict)


def within_domain(f: ScalarFunction, node: float, end: float) -> float:
    """The furthest point on the way from the outermost node to ``end`` where f is still finite."""
    way = torch.linspace(node, end, _DOMAIN_POINTS, dtype=torch.float64, device="cpu")
    way[-1] = end
    reached = int(f.unchecked(way).isfinite().long().cumprod(0).sum())
    return float(way[max(reached - 1, 0)])


def radau_rules(
    tridiagonals: Iterable[tuple[np.ndarray, np.ndarray]], ritz: Ritz, end: float
) -> tuple[Tensor, Tensor]:
    """For each run of unit length, the nodes and weights of the rule that has a node at ``end``."""
    from scipy.linalg import eigh_tridiagonal

    nodes = torch.nn.functional.pad(ritz.nodes, (0, 1), "replicate")
    weights = torch.nn.functional.pad(ritz.first.square(), (0, 1))
    # The next diagonal entry that makes the end an eigenvalue.
    corners = end + (ritz.residuals.square() / (ritz.nodes - end)).sum(dim=1)
    for i, (alphas, betas) in enumerate(tridiagonals):
        if ritz.beta[i] > 0:
            diagonal = np.append(alphas, float(corners[i]))
            values, vectors = eigh_tridiagonal(diagonal, betas, check_finite=False)
            values[0 if end < ritz.nodes[i, 0] else -1] = end
            nodes[i], weights[i] = torch.from_numpy(values), torch.from_numpy(vectors[0] ** 2)
    return nodes, weights
