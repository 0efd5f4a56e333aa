"""`lstsq` and `lsqr`: their arguments."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.precision import full_precision
from torch_randnla.core.random import Seed, Stream, resolve_seed
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.convert import MatrixLike, as_operator
from torch_randnla.operators.shards import is_dtensor, shards_of
from torch_randnla.sketch.base import Sketch
from torch_randnla.solvers.arguments import as_inverse
from torch_randnla.solvers.least_squares.batches import solve_batch
from torch_randnla.solvers.least_squares.methods import OPTIONS
from torch_randnla.solvers.least_squares.settings import Settings
from torch_randnla.solvers.least_squares.sharded import solve_sharded
from torch_randnla.solvers.least_squares.single import solve_system
from torch_randnla.solvers.least_squares.small import solve_small
from torch_randnla.solvers.results import LeastSquaresSolution

Method = Literal[
    "auto",
    "direct",
    "cholesky",
    "spir",
    "fossils",
    "sketch_and_precondition",
    "blendenpik",
    "lsrn",
    "iterative_sketching",
    "sketch_and_solve",
    "kaczmarz",
    "weighted_sgd",
    "lsqr",
]
_COUNTS = ("max_iterations", "passes", "sketch_size", "average", "block_size")


def _settings(method: str, options: dict[str, Any]) -> Settings:
    check_choice("method", method, OPTIONS)
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in OPTIONS[method]:
            takers = ", ".join(repr(other) for other in OPTIONS if name in OPTIONS[other])
            raise ValueError(f"method={method!r} takes no {name}. It is an option of {takers}.")
        if name in _COUNTS:
            given[name] = check_int(name, value)
        elif name in ("rtol", "rcond"):
            given[name] = check_real(name, value, 0, 1)
    if "rcond" in given and (others := sorted(given.keys() - {"rcond"})):
        raise ValueError(f"rcond selects the direct method, which takes no {others[0]}.")
    given.pop("x0", None)
    return Settings(**given)


@full_precision
def lstsq(
    A: MatrixLike,
    b: Any,
    method: Method = "auto",
    ridge: float | Tensor = 0.0,
    *,
    rtol: float | None = None,
    rcond: float | None = None,
    sketch: str | Sketch | None = None,
    sketch_size: int | None = None,
    variant: Literal["momentum", "damped", "plain", "fresh"] | None = None,
    average: int | None = None,
    block_size: int | None = None,
    tail_average: bool | None = None,
    passes: int | None = None,
    x0: Any = None,
    max_iterations: int | None = None,
    callback: Callable[[Tensor], object] | None = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> LeastSquaresSolution:
    """The minimum-norm solution of min ‖Ax - b‖² + ridge·‖x‖², for A of any shape and rank.

    The solution is differentiable once in A, b and ridge, at constant rank, by further solves with
    the same factor. That of a method of low accuracy is detached.

    Args:
        A: A matrix, an operator with an adjoint, or a batch of dense matrices. Its dtype sets the
            precision. For a DTensor that is sharded by rows, the solution is a replicated one.
        b: A vector, or a block with a column for each right-hand side.
        method: "auto" takes the fastest of the backward stable "direct", "cholesky", "spir" and
            "lsqr". As stable are "fossils" (like "spir", by Epperly, Meier and Nakatsukasa, 2024)
            and "sketch_and_precondition" (Rokhlin and Tygert, 2008), with its settings "blendenpik"
            (Avron, Maymounkov and Toledo, 2010) and "lsrn" (Meng, Saunders and Mahoney, 2014).
            "iterative_sketching" (Pilanci and Wainwright, 2016) is forward stable.
            "sketch_and_solve", "kaczmarz" and "weighted_sgd" are of low accuracy. Default:
            ``"auto"``.
        ridge: The nonnegative weight of the penalty. Default: 0.0.
        rtol: The aim for the backward error. By default it is the machine epsilon, and 1e-3 for
            "kaczmarz" and "weighted_sgd".
        rcond: Treat singular values below ``rcond`` times the largest as zero, as LAPACK does, by
            the direct method. By default only rounding noise is, whatever the columns' units.
        sketch: A family's name, "leverage" for leverage score sampling, or an instance. It maps the
            longer side of A. With "kaczmarz" it selects sketch-and-project. Default:
            ``"sparse_sign"``, unless the method names another.
        sketch_size: The number of rows of the sketch. Default: a few times the shorter side of A,
            chosen by the method.
        variant: For "iterative_sketching": "momentum" (the default), "damped", "plain", or "fresh"
            for a new sketch at each step.
        average: For "sketch_and_solve": over how many sketches to average. Default: 1.
        block_size: For "kaczmarz" and "weighted_sgd": the rows in a step. Default: 1 for "kaczmarz"
            without a sketch, and otherwise chosen from the shape of A.
        tail_average: For the same two: False always returns the last iterate. Default: True.
        passes: The most passes of iterative refinement. One is not backward stable. Default: as
            many as still gain.
        x0: A first iterate, in place of the solution of the sketched problem. Default: that
            solution, or zero.
        max_iterations: The most iterations. Default: 500 with a sketch, and otherwise by size.
        callback: Called with the iterate after each iteration. Default: none.
        seed: The source of randomness. Default: drawn from torch's global generator.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        A `LeastSquaresSolution`, with ``.solution``, ``.residual``, ``.backward_error``, ``.rank``,
        ``.iterations``, ``.converged`` and ``.method``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A, b = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), torch.tensor([1.0, 3.0, 5.0])
        >>> rla.lstsq(A, b, seed=0).solution.round(decimals=3)
        tensor([1., 2.])
    """
    options = {
        "rtol": rtol,
        "rcond": rcond,
        "sketch": sketch,
        "sketch_size": sketch_size,
        "variant": variant,
        "average": average,
        "block_size": block_size,
        "tail_average": tail_average,
        "passes": passes,
        "x0": x0,
        "max_iterations": max_iterations,
    }
    if is_dtensor(A):
        with shards_of("A", A) as shards:
            settings = _settings(method, options)
            return solve_sharded(shards, b, method, ridge, settings, x0, callback, seed, progress)
    if seed is not None and not isinstance(seed, torch.Generator):
        seed = resolve_seed(seed)
    plain = method in ("auto", "direct") and type(ridge) in (int, float) and ridge == 0
    plain = plain and all(value is None for value in options.values())
    if plain and (result := solve_small(as_tensor(A), as_tensor(b))):
        return result
    settings = _settings(method, options)
    if max(getattr(A, "ndim", 2), getattr(b, "ndim", 2)) <= 2:
        return solve_system(
            as_operator(A), b, method, ridge, settings, x0, callback, seed, progress
        )

    matrices, blocks = as_tensor(A), as_tensor(b)
    if matrices is None or blocks is None or matrices.layout != torch.strided or matrices.ndim < 2:
        raise ValueError("In a batch, A and b must be dense, and A must have two axes or more.")
    if x0 is not None:
        raise ValueError("x0 is not supported for a batch. Solve one system at a time.")
    stream = Stream(seed)

    def one(A: Tensor, b: Tensor) -> LeastSquaresSolution:
        seed = stream.next_seed()
        if plain and (result := solve_small(A, b)):
            return result
        return solve_system(
            as_operator(A), b, method, ridge, settings, None, callback, seed, progress
        )

    return solve_batch(matrices, blocks, one, bool(plain))


@full_precision
def lsqr(
    A: MatrixLike,
    b: Any,
    *,
    ridge: float | Tensor = 0.0,
    rtol: float | None = None,
    preconditioner: MatrixLike | Callable[[Tensor], Tensor] | None = None,
    x0: Any = None,
    max_iterations: int | None = None,
    callback: Callable[[Tensor], object] | None = None,
    progress: bool | None = None,
) -> LeastSquaresSolution:
    """LSQR (Paige and Saunders, 1982): `lstsq` from products alone, with nothing randomized.

    It needs memory for a few vectors only, but its iterations grow with the condition number. It
    is restarted from the true residual until the backward error is at most ``rtol``.

    Columns of very different lengths are scaled to equal ones, so their units do not matter.

    Args:
        A: An m×n matrix, or an operator with an adjoint.
        b: A vector of length m, or an m×k block.
        ridge: The nonnegative weight of the penalty ridge·‖x‖². Default: 0.0.
        rtol: The aim for the backward error. Default: the machine epsilon.
        preconditioner: An n×n matrix or operator P that makes A P better conditioned, such as a
            `top_k_preconditioner`; a function of a block must be Hermitian. Default: none.
        x0: A first iterate. If A has a null space, the solution is the one nearest to it in the
            variables P⁻¹x. Default: zero.
        max_iterations: The most iterations. Default: 20 min(m, n), but between 200 and 20,000.
        callback: Called with the iterate after each iteration. Default: none.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        A `LeastSquaresSolution`, with ``.solution``, ``.residual``, ``.backward_error``, ``.rank``,
        ``.iterations``, ``.converged`` and ``.method``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A, b = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), torch.tensor([1.0, 3.0, 5.0])
        >>> rla.lsqr(A, b).solution.round(decimals=3)
        tensor([1., 2.])
    """
    operator, settings = as_operator(A), _settings("lsqr", {"rtol": rtol})
    if max_iterations is not None:
        settings = Settings(settings.rtol, check_int("max_iterations", max_iterations))
    P = None if preconditioner is None else as_inverse(preconditioner, operator)
    return solve_system(operator, b, "lsqr", ridge, settings, x0, callback, 0, progress, P)
