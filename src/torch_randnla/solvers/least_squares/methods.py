"""Setting up each named method, and choosing among them."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_randnla.core.checks import check_choice
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, has_float64
from torch_randnla.core.random import Seed, Stream
from torch_randnla.krylov.heavy_ball import tuned
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.stored import SparseOperator
from torch_randnla.sketch.base import Sketch
from torch_randnla.solvers.factors import NOISE, from_gram
from torch_randnla.solvers.least_squares import refinement, rough
from torch_randnla.solvers.least_squares.direct import Direct
from torch_randnla.solvers.least_squares.equilibrated import lsqr_for
from torch_randnla.solvers.least_squares.refinement import Inner, Refinement
from torch_randnla.solvers.least_squares.settings import Outcome, Pseudoinverse, Settings
from torch_randnla.solvers.sketching import (
    Sketched,
    Sketcher,
    checked_size,
    safe_size,
)
from torch_randnla.solvers.tall import TallMatrix
from torch_randnla.solvers.tall_shards import TallShard

_ITERATIVE = {"rtol", "x0", "max_iterations"}
_SKETCHED = {"sketch", "sketch_size"}
_REFINED = _ITERATIVE | _SKETCHED | {"passes"}
# The options that each method takes.
OPTIONS = {
    "auto": _REFINED | {"rcond"},
    "direct": {"rcond"},
    "cholesky": _ITERATIVE,
    "spir": _REFINED,
    "fossils": _REFINED,
    "sketch_and_precondition": _REFINED,
    "blendenpik": _REFINED,
    "lsrn": _REFINED,
    "iterative_sketching": _ITERATIVE | _SKETCHED | {"variant"},
    "sketch_and_solve": _SKETCHED | {"rtol", "average"},
    "kaczmarz": _ITERATIVE | {"sketch", "block_size", "tail_average"},
    "weighted_sgd": _ITERATIVE | _SKETCHED | {"block_size", "tail_average"},
    "lsqr": _ITERATIVE | {"passes"},
}
# These work on A whatever its shape. The others factor its smaller side.
ANY_SHAPE = ("kaczmarz", "lsqr")
ROUGH = ("sketch_and_solve", "kaczmarz", "weighted_sgd")
_VARIANTS = ("momentum", "damped", "plain", "fresh")
_PRESETS = {"blendenpik": ("srht", 4), "lsrn": ("gaussian", 2)}

# Costs per entry of A, in the time of one multiply-add pair of a large matrix product, on a CPU.
_READ_COST = 27.0
_SKETCH_COST = 150.0
# Below this much work, the fixed cost of refinement exceeds what Cholesky saves on Householder.
_LEAST_CHOLESKY_WORK = 1e7
_LEAST_CHOLESKY_ASPECT = 3
# Beyond this, a matrix that is not dense is not worth a dense factor.
_MOST_FACTORED_COLUMNS = 4096


@dataclass(frozen=True)
class Answer:
    """An outcome, with the pseudoinverse that can differentiate it if it is accurate."""

    outcome: Outcome
    method: str
    rank: int | None
    inverse: Pseudoinverse | None = None


def _pass_cost(T: TallMatrix, width: int) -> float:
    """One product with T and one with its adjoint."""
    entries = T.A.tensor.values().numel() * 8 if isinstance(T.A, SparseOperator) else None
    return (entries or T.height * T.shape[1]) * max(_READ_COST, 8.0 * width)


def _iteration_cost(T: TallMatrix, width: int, size: int) -> float:
    """Factoring a sketch of this size, and iterating to full accuracy with it."""
    n = T.shape[1]
    iterations = 1.6 * math.log(1 / eps(T.dtype)) / math.log(size / n)
    return 1.3 * size * n**2 + (iterations + 3) * _pass_cost(T, width)


def _balanced_size(T: TallMatrix, width: int) -> int:
    """The size at which a larger sketch would cost more than the iterations it saves."""
    m, n = T.height, T.shape[1]
    sizes = [safe_size(n, ratio) for ratio in (4, 6, 8, 12, 16, 24, 32)]
    affordable = [size for size in sizes if 8 * size <= m] or sizes[:1]
    return min(affordable, key=lambda size: _iteration_cost(T, width, size))


def choose(A: LinearOperator, dense: bool, settings: Settings) -> str:
    """What "auto" stands for, as far as the kind of A and the options decide it."""
    if settings.rcond is not None:
        return "direct"
    if settings.sketch is not None or settings.sketch_size is not None:
        return "spir"
    return "lsqr" if not dense and min(A.shape) > _MOST_FACTORED_COLUMNS else "auto"


def suits_householder(m: int, n: int) -> bool:
    """Whether a dense matrix is too small or too nearly square for anything else."""
    return m < _LEAST_CHOLESKY_ASPECT * n or m * n * (n + 30) < _LEAST_CHOLESKY_WORK


def _fastest(T: TallMatrix, width: int) -> str:
    m, n = T.height, T.shape[1]
    if T.dense is None:
        return "direct" if m <= safe_size(n, 4) else "spir"
    if suits_householder(m, n):
        return "direct"
    if not has_float64(T.device):
        # The Gram matrix would be summed on the host.
        return "direct" if m <= safe_size(n, 4) else "spir"
    if m < 8 * n:
        return "cholesky"
    # The Gram matrix is always summed in double precision, while reads get cheaper in single.
    single = 0.5 if eps(T.dtype) > 1e-10 else 1.0
    sketching = single * (
        _SKETCH_COST * m * n + _iteration_cost(T, width, _balanced_size(T, width))
    )
    return "cholesky" if 1.3 * m * n**2 + 5 * single * _pass_cost(T, width) < sketching else "spir"


def _sketcher(method: str, T: TallMatrix, width: int, settings: Settings, seed: Seed) -> Sketcher:
    n, family = T.shape[1], "sparse_sign"
    if method in _PRESETS:
        family, ratio = _PRESETS[method]
        size = max(ratio * n, n + 20)
    elif method in ("spir", "sketch_and_precondition"):
        size = _balanced_size(T, width)
    elif method == "fossils":
        size = max(_balanced_size(T, width), safe_size(n))
    else:
        # With a step of 1, iterative sketching diverges beyond a distortion of 0.29.
        size = safe_size(n + 10, 40) if settings.variant == "plain" else safe_size(n)
    sketch = family if settings.sketch is None else settings.sketch
    return Sketcher(T, sketch, checked_size(T, sketch, settings.sketch_size, size), Stream(seed))


def _iterative_sketching(variant: str, sketcher: Sketcher, sketched: Sketched) -> Inner:
    if variant == "plain" or sketched.size == math.inf:
        return refinement.by_iterative_sketching(1.0, 0.0)
    if variant != "fresh":
        return refinement.by_iterative_sketching(*tuned(sketched.distortion, variant == "momentum"))
    # The ratio of the first two moments of the inverse of a Wishart matrix.
    d, spare = sketched.size, max(sketched.size - sketched.factor.rank, 4)
    step = spare * (spare - 3) / max(d * (d - 1), 4)
    return refinement.by_iterative_sketching(step, 0.0, lambda: sketcher.factored().factor)


def _refined(
    method: str, sketcher: Sketcher, B: Tensor | None, settings: Settings
) -> tuple[Refinement, Tensor | None]:
    """A method that is preconditioned by a sketch, and the solution of the sketched problem."""
    variant = settings.variant or "momentum"
    check_choice("variant", variant, _VARIANTS)
    if variant == "fresh" and isinstance(sketcher.family, Sketch):
        raise TypeError('variant="fresh" draws a new sketch for each step. Pass a family\'s name.')
    sketched = sketcher.factored(B)
    inner: Inner = refinement.by_lsqr
    if method == "spir":
        inner = refinement.by_cg
    elif method == "fossils":
        inner = refinement.by_heavy_ball(*tuned(sketched.distortion))
    elif method == "iterative_sketching":
        inner = _iterative_sketching(variant, sketcher, sketched)
    forward = method == "iterative_sketching"
    return Refinement(method, sketcher.T, sketched.factor, inner, forward), sketched.solution


def _rough(
    method: str,
    T: TallMatrix,
    B: Tensor,
    adjoint: bool,
    start: Tensor | None,
    settings: Settings,
    seed: Seed,
) -> Answer:
    shape = (settings.block_size or 1, T.shape[1])
    check_fits("A block of rows", shape, T.dtype, T.device, "Lower block_size.")
    if method == "kaczmarz":
        return Answer(rough.kaczmarz(T, B, start, settings, Stream(seed)), method, None)
    sketcher = _sketcher(method, T, B.shape[1], settings, seed)
    if method == "weighted_sgd":
        outcome, rank = rough.weighted_sgd(sketcher, B, start, settings)
    elif isinstance(sketcher.family, Sketch) and (settings.average or 1) > 1:
        raise TypeError("average= draws a new sketch each time. Pass a family's name as sketch.")
    else:
        outcome, rank = rough.sketch_and_solve(sketcher, B, adjoint, settings)
    return Answer(outcome, method, rank)


def run(
    method: str,
    T: TallMatrix,
    B: Tensor,
    adjoint: bool,
    start: Tensor | None,
    settings: Settings,
    seed: Seed,
    preconditioner: LinearOperator | None = None,
) -> Answer:
    """T⁺ B, or (T*)⁺ B if ``adjoint``, by the named method."""
    if method in ROUGH:
        return _rough(method, T, B, adjoint, start, settings, seed)
    m, n, width = T.height, T.shape[1], B.shape[1]
    method = _fastest(T, width) if method == "auto" else method
    factor = from_gram(T.gram(), T, NOISE * eps(T.dtype)) if method == "cholesky" else None
    if method == "cholesky" and factor is None:
        method = "direct" if m < 8 * safe_size(n, 2) else "spir"
    inverse: Pseudoinverse
    if factor is not None:
        inverse = Refinement(method, T, factor, refinement.by_substitution)
        if start is None and not adjoint:
            start = factor.apply(factor.adjoint(T.H @ B))
    elif method == "direct":
        if isinstance(T, TallShard):
            T, B = T.reduced(B)
        inverse = Direct(T, settings.rcond)
    elif method == "lsqr":
        inverse = lsqr_for(T, preconditioner)
    else:
        sketcher, cold = _sketcher(method, T, width, settings, seed), start is None and not adjoint
        inverse, sketched_solution = _refined(method, sketcher, B if cold else None, settings)
        start = sketched_solution if cold else start
    return Answer(inverse.solve(B, adjoint, settings, start), method, inverse.rank, inverse)
