"""The influence of training examples on predictions, from sketches of their gradients."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite, check_real
from torch_randnla.core.group import Group
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import (
    cast_like,
    double_device,
    full_precision,
    in_double,
    working_dtype,
)
from torch_randnla.curvature.gradients.sketches import GradientSketches
from torch_randnla.linalg.cholesky import cholesky_solve, upper_cholesky
from torch_randnla.linalg.gram import add_gram

#: The default damping, as a multiple of the mean eigenvalue. Below it, the sketch's errors and the
#: examples' own leverage dominate. On MNIST the datamodeling score is flat from 0.3 to 3.
_RELATIVE_DAMPING = 1.0
#: So many rows are read at a time, since the features may be a file that is larger than memory.
_ROWS = 2048


def _check_comparable(train: Any, query: Any) -> None:
    for name, value in (("train", train), ("query", query)):
        if not isinstance(value, GradientSketches):
            raise TypeError(
                f"{name} must be a result of sketch_gradients, but got {type(value).__name__}. "
                "Pass the whole result and not its features."
            )
    sizes = train.features.shape[1], query.features.shape[1]
    if train.seed != query.seed or sizes[0] != sizes[1]:
        raise ValueError(
            f"train was sketched with seed={train.seed} and out_features={sizes[0]}, but query "
            f"with seed={query.seed} and out_features={sizes[1]}, which is another matrix. Sketch "
            "the queries with seed=train.seed and the same out_features."
        )
    if train.fingerprint != query.fingerprint:
        raise ValueError(
            "train and query are gradients of different models, weights or params=. Sketch both "
            "from one checkpoint, and add up the scores if there are several."
        )


def _blocks(sketches: GradientSketches, device: torch.device) -> Iterator[Tensor]:
    return (in_double(rows).to(device) for rows in sketches.features.split(_ROWS))


def _factor(gram: Tensor, damping: float) -> Tensor:
    """The Cholesky factor of the damped matrix, whose upper triangle is overwritten."""
    check_finite("train.features", gram)
    gram.diagonal().add_(damping)
    if (R := upper_cholesky(gram)) is None:
        raise ValueError(f"damping={damping:g} is too small to invert the matrix. Raise it.")
    return R.T


@full_precision
@torch.no_grad()
def influence(
    train: GradientSketches,
    query: GradientSketches | None = None,
    damping: float | None = None,
    *,
    group: Any = None,
) -> Tensor:
    """How much each training example lowers the loss of each query (Koh and Liang, 2017).

    With the N training sketches as the rows of Φ, the score of example i for query q is
    φ_q'(Φ'Φ/N + damping·I)⁻¹φ_i, as in TRAK (Park, Georgiev, Ilyas, Leclerc and Madry, 2023).
    A positive score means that training on i helps q. Removing i would raise the loss of q by about
    score/N, if the mean of the gradients' outer products were the curvature.

    Args:
        train: The `sketch_gradients` of the training data. Memory-mapped features are read in
            blocks.
        query: Those of the queries, from the same model, seed and size. By default each training
            example is its own query, whose score is large if no other example is like it.
        damping: A positive number. By default it is the mean nonzero eigenvalue of Φ'Φ/N, as
            the exact norms predict it.
        group: A process group whose ranks each hold a part of the training data. Each gets the
            scores of its own part. By default all the data are in this process.

    Returns:
        The scores, of shape (queries, training examples), on the device of the queries. Without
        ``query``, a vector with each example's score for itself.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> model, loss = torch.nn.Linear(20, 3), torch.nn.CrossEntropyLoss()
        >>> X, y = torch.randn(50, 20), torch.randint(3, (50,))
        >>> train = rla.sketch_gradients(model, (X[:48], y[:48]), loss, 32)
        >>> query = rla.sketch_gradients(model, (X[48:], y[48:]), loss, 32, seed=train.seed)
        >>> rla.influence(train, query).shape
        torch.Size([2, 48])
    """
    ranks = Group(group)
    with ranks.agree():
        _check_comparable(train, train if query is None else query)
        damping = None if damping is None else check_real("damping", damping, strict=True)
    asked = (train if query is None else query).features
    like = asked.new_empty(0, dtype=working_dtype(asked.dtype))
    device, size = double_device(asked.device), asked.shape[1]
    own = len(train), float(in_double(train.norms).square().sum())
    counts, squares, kinds = zip(
        *ranks.gather((*own, (train.seed, size, train.fingerprint))), strict=True
    )
    if len(set(kinds)) > 1:
        raise ValueError("The ranks sketched with different seeds, sizes or models. Use one.")
    if not (count := sum(counts)):
        raise ValueError("train holds no examples.")
    if damping is None:
        damping = _RELATIVE_DAMPING * sum(squares) / count / min(count, size) or 1.0
    if count < size and ranks.size == 1:
        return cast_like(_from_few_examples(train, query, damping, device), like)
    check_fits(
        "The features' Gram matrix", (2, size, size), torch.float64, device, "Lower out_features."
    )
    gram = torch.zeros(size, size, dtype=torch.float64, device=device)
    for rows in _blocks(train, device):
        add_gram(gram, rows)
    L = _factor(ranks.sum(gram).div_(count), damping)
    if query is None:
        whitened = (
            torch.linalg.solve_triangular(L, x.T, upper=False) for x in _blocks(train, device)
        )
        return torch.cat([cast_like(x.square().sum(0), like) for x in whitened])
    solved = cholesky_solve(L, in_double(asked).T).T
    return torch.cat([cast_like(solved @ rows.T, like) for rows in _blocks(train, device)], 1)


def _from_few_examples(
    train: GradientSketches, query: GradientSketches | None, damping: float, device: torch.device
) -> Tensor:
    """(Φ'Φ/N + λI)⁻¹Φ' = Φ'(ΦΦ'/N + λI)⁻¹, which has the smaller matrix."""
    rows, count = in_double(train.features).to(device), len(train)
    gram = add_gram(rows.new_zeros(count, count), rows.T).div_(count)
    L = _factor(gram, damping)
    if query is None:
        return (cholesky_solve(L, rows) * rows).sum(1)
    return cholesky_solve(L, rows @ in_double(query.features).T).T
