"""Damped Newton-CG with a Nyström preconditioner (Rathore, Lei, Frangella, Lu and Udell, 2024)."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_randnla.autograd.graph import graph_of
from torch_randnla.core.checks import check_int
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.norms import column_norms
from torch_randnla.optim.newton.advance import Habits
from torch_randnla.optim.newton.damped import DampedNewton
from torch_randnla.optim.newton.dense import DenseModel
from torch_randnla.optim.newton.directions import Direction, newton_cg
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.newton.scaling import BAND, equilibrate, faint, is_few, local_metric
from torch_randnla.optim.newton.search import SUFFICIENT
from torch_randnla.optim.step.base import Check, Memory, optional, recall
from torch_randnla.optim.step.derivatives import SecondDerivative
from torch_randnla.optim.step.layout import Map
from torch_randnla.optim.step.subspace import FlatOperator, low_rank_model, ritz_pairs
from torch_randnla.solvers.nystrom_preconditioner import NystromPreconditioner

_FIRST_RANK, _MOST_RANK = 8, 128  # A refresh costs twice the rank in products.
_MOST_ENTRIES = 1 << 25  # The basis is stored in every checkpoint.
_FACTORS = "basis", "eigenvalues", "equilibration"
_FAR_LESS = 100  # Negative curvature is worth following even where it promises somewhat less.
_SADDLE_TRIALS = 30  # Each is a third as long as the last.
_SADDLE_STEPS = 20  # Lanczos finds a clearly negative eigenvalue in so many.


def _hessian_of(objective: Objective) -> Map:
    layout, reading, shards = objective.layout, objective.reading, objective.shards
    with shards.agree():
        graph = graph_of(reading.loss if reading else layout.zeros(), layout.params)
        hessian = SecondDerivative(graph, layout)
    return lambda v: shards.product(lambda: hessian(v))


class _HessianModel:
    """Products with the exact Hessian H, and the preconditioner that is kept between steps.

    That is a Nyström approximation of E⁻¹HE⁻¹, where the diagonal E evens out the units.
    """

    def __init__(
        self, objective: Objective, options: dict[str, Any], memory: Memory, stream: Stream
    ) -> None:
        self.objective, self.memory, self.cg_steps = objective, memory, options["cg_steps"]
        self.product, layout = _hessian_of(objective), objective.layout
        U, values, scales = (recall(memory, key, layout) for key in _FACTORS)
        if (
            U is None
            or values is None
            or scales is None
            or self._is_stale(options["every"], len(values))
        ):
            rank = options["rank"] or self._next_rank(values)
            scales = equilibrate(self.with_decay, scales, layout, stream)
            E = local_metric(scales, layout)
            A = FlatOperator(lambda v: self.product(v / E) / E, layout)
            U, values = low_rank_model(A, rank, U, stream, False)
            memory.update(zip(_FACTORS, (U, values, scales), strict=True))
            memory.update(refreshed=memory["step"], products=0)
        self.scales, self.units, self._top = scales, local_metric(scales, layout), float(values[0])
        self.preconditioner = NystromPreconditioner.from_factors(U, values)
        self.diagonal = (U.square() @ values) * self.units * self.units

    def _is_stale(self, every: int | None, rank: int) -> bool:
        if every is not None:
            return self.memory["step"] - self.memory["refreshed"] >= every
        # A refresh takes 2·rank products. It waits until the solves have taken as many.
        return self.memory["products"] >= 2 * rank

    def _next_rank(self, values: Tensor | None) -> int:
        if values is None:
            return _FIRST_RANK
        shift = (self.memory["damping"] or 0.0) + float(self.objective.decay.min())
        most = max(min(_MOST_RANK, _MOST_ENTRIES // self.objective.layout.size), _FIRST_RANK)
        return min(len(values) * (2 if float(values[-1]) > 10 * shift else 1), most)

    def with_decay(self, v: Tensor) -> Tensor:
        return self.product(v) + self.objective.decay * v

    def largest(self, metric: Tensor) -> float:
        decay = float((self.objective.decay / metric / metric).max())
        return self._top * float((self.units / metric).max()) ** 2 + decay

    def direction(self, damping: float, metric: Tensor) -> Direction:
        objective, E = self.objective, self.units
        shift = (objective.decay + damping * metric * metric) / E / E
        typical, least = shift.median(), self.preconditioner.eigenvalues[-1]
        inverse = self.preconditioner.at_shifts(typical[None])
        # The approximation takes one shift, so the diagonal accounts for any larger ones.
        excess = ((least + shift) / (least + typical)).nan_to_num(1.0).clamp_min(1)
        E = (E * excess.sqrt()).reshape(-1, 1)
        found = newton_cg(
            self.product,
            self.diagonal,
            objective,
            damping,
            metric,
            lambda R: inverse(R / E) / E,
            self.cg_steps,
            self.memory["misfit"],
        )
        self.memory["products"] += found.products
        return self._or_steepest(found, damping) if found.negative_curvature else found

    def _or_steepest(self, found: Direction, damping: float) -> Direction:
        """Cauchy's step along the gradient, if it promises far more than ``found``."""
        g, metric = self.objective.gradient, found.metric
        v = -g / metric / metric
        v = v / column_norms((metric * v)[:, None])
        slope, curvature = -float(g @ v), float(v @ self.with_decay(v)) + damping
        if curvature > 0 and slope**2 / curvature > -_FAR_LESS * float(g @ found.step):
            return Direction(v * (slope / curvature), damping, metric)
        return found

    def has_hidden_slope(self) -> bool:
        return False

    def precise(self) -> Self:
        return self

    def negative_curvature(self, stream: Stream) -> tuple[float, Tensor] | None:
        """v'Hv and v, for a direction v in which the objective clearly curves downwards."""
        E = self.units
        A = FlatOperator(lambda v: self.with_decay(v / E) / E, self.objective.layout)
        values, v = ritz_pairs(A, _SADDLE_STEPS, stream)
        clear = float(values[0]) < -(self.objective.precision**0.5) * float(values.abs().max())
        return (float(values[0]), v / E) if clear else None


class NystromNewton(DampedNewton):
    """Damped Newton steps by conjugate gradients, for any twice-differentiable full-batch loss.

    Products with the exact Hessian share one graph. A low-rank Nyström approximation preconditions
    them and is refreshed now and then (Rathore, Lei, Frangella, Lu and Udell, 2024). Negative
    curvature raises the damping and is followed downhill, so a saddle is left even from a start
    exactly on it. A line search keeps the loss from rising.

    Each parameter is damped and preconditioned by its own scale, so their units do not matter. The
    Hessian of up to 32 parameters is formed and solved exactly, unless ``rank`` is given. Step
    until `converged` is True or a `ConvergenceWarning` reports a stall.

    Args:
        params: Parameters or groups. Only ``lr`` and ``weight_decay`` can differ by group.
        weight_decay: Adds weight_decay·‖w‖²/2 to the objective. Default: 0.
        lr: Multiplies the step from which the line search starts. Default: 1.
        rank: Rank of the Nyström preconditioner. Default: doubles from 8 to at most 128 while the
            eigenvalues that it finds stay above the damping.
        every: Number of steps between refreshes. Default: a refresh comes when the solves since the
            last one have cost as much as it did.
        cg_steps: Most conjugate gradient steps per solve. Default: 250.
        damping: First multiple of the identity that is added to the curvature. Later steps adapt
            it, and damp each parameter by its own scale. Default: chosen from the curvature.
        seed: Seed of the optimizer's private random stream. Default: drawn from torch's seed.
        group: Process group over whose ranks the data are spread. Default: that of a DDP model
            which the closure calls.

    Examples:
        >>> import torch
        >>> from torch_randnla.optim import NystromNewton
        >>> w = torch.zeros(2, dtype=torch.float64, requires_grad=True)  # A saddle point.
        >>> optimizer = NystromNewton([w])
        >>> for _ in range(15):
        ...     loss = optimizer.step(lambda: w[0] ** 2 - w[1] ** 2 + w[1] ** 4)
        >>> optimizer.converged, round(float(loss), 9)
        (True, -0.25)
    """

    _name = "NystromNewton"
    _HABITS = Habits(band=BAND, digits=0.5)
    _SHARED: ClassVar[dict[str, Check]] = {
        **DampedNewton._SHARED,
        "rank": optional(check_int),
        "every": optional(check_int),
        "cg_steps": check_int,
    }

    def __init__(
        self,
        params: ParamsT,
        *,
        weight_decay: float = 0.0,
        lr: float = 1.0,
        rank: int | None = None,
        every: int | None = None,
        cg_steps: int = 250,
        damping: float | None = None,
        seed: Seed = None,
        group: Any = None,
    ) -> None:
        defaults = {"lr": lr, "weight_decay": weight_decay, "damping": damping}
        super().__init__(
            params, {**defaults, "rank": rank, "every": every, "cg_steps": cg_steps}, seed, group
        )

    def _model(
        self, objective: Objective, options: dict[str, Any], memory: Memory, stream: Stream
    ) -> _HessianModel | DenseModel:
        layout = objective.layout
        if not is_few(layout) or options["rank"] is not None:
            return _HessianModel(objective, options, memory, stream)
        identity = torch.eye(layout.size, dtype=layout.dtype, device=layout.device)
        hessian = FlatOperator(_hessian_of(objective), layout) @ identity
        return DenseModel(objective, hessian, objective.decay, gram=False)

    def _escape(
        self, objective: Objective, model: _HessianModel | DenseModel, stream: Stream
    ) -> Tensor | None:
        if (found := model.negative_curvature(stream)) is None:
            return None
        (lowest, v), precision = found, objective.precision
        v = v.masked_fill(
            faint(model.scales, objective.weights, precision**0.5) & (model.scales > 0), 0
        )
        if not v.any():
            return None
        v = -v if float(objective.gradient @ v) > 0 else v
        # The first try is as long as the weights, or would use up the loss, or has length one.
        size = (model.scales * objective.weights).norm() / (model.scales * v).norm()
        lengths = (
            float(size.nan_to_num(0, 0)),
            abs(objective.value / lowest) ** 0.5,
            1 / float(v.norm()),
        )
        t = float(objective.rates.min()) * max(lengths)
        for _ in range(_SADDLE_TRIALS):
            needed = max(-SUFFICIENT * lowest * t**2, 8 * precision * abs(objective.value))
            if objective.value - objective.trial(t * v)[0] > needed:
                return t * v
            t /= 3
        return None
