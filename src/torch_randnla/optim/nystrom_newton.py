"""Damped Newton-CG with a Nyström preconditioner (Rathore, Lei, Frangella, Lu and Udell, 2024)."""

from typing import Any, ClassVar

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_randnla.autograd.graph import graph_of
from torch_randnla.core.checks import check_int
from torch_randnla.core.random import Seed, Stream
from torch_randnla.optim.newton.damped import DampedNewton
from torch_randnla.optim.newton.directions import Direction, newton_cg
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.newton.search import SUFFICIENT
from torch_randnla.optim.step.base import Check, Memory, optional, recall
from torch_randnla.optim.step.derivatives import SecondDerivative
from torch_randnla.optim.step.subspace import FlatOperator, low_rank_model, ritz_pairs
from torch_randnla.solvers.nystrom_preconditioner import NystromPreconditioner

_FIRST_RANK, _MOST_RANK = 8, 128  # A refresh costs twice the rank in products.
_MOST_ENTRIES = 1 << 25  # The basis is stored in every checkpoint.
_SADDLE_STEPS = 20  # Lanczos finds a clearly negative eigenvalue in so many.


class _HessianModel:
    """Products with the exact Hessian, and the preconditioner that is kept between steps."""

    def __init__(
        self, objective: Objective, options: dict[str, Any], memory: Memory, stream: Stream
    ) -> None:
        self.objective, self.memory, self.cg_steps = objective, memory, options["cg_steps"]
        layout, reading = objective.layout, objective.reading
        with objective.shards.agree():
            self._hessian = SecondDerivative(
                graph_of(reading.loss if reading else layout.zeros(), layout.params), layout
            )
        U, values = recall(memory, "basis", layout), recall(memory, "eigenvalues", layout)
        if U is None or values is None or self._is_stale(options["every"], len(values)):
            rank = options["rank"] or self._next_rank(values)
            U, values = low_rank_model(FlatOperator(self.product, layout), rank, U, stream, False)
            memory.update(basis=U, eigenvalues=values, refreshed=memory["step"], products=0)
        self.preconditioner = NystromPreconditioner.from_factors(U, values)
        self.diagonal = U.square() @ values
        self.scale = float(values[0]) + float(objective.decay.max())

    def _is_stale(self, every: int | None, rank: int) -> bool:
        if every is not None:
            return self.memory["step"] - self.memory["refreshed"] >= every
        # A refresh takes 2·rank products. It waits until the solves have taken as many.
        return self.memory["products"] >= 2 * rank

    def _next_rank(self, values: Tensor | None) -> int:
        if values is None:
            return _FIRST_RANK
        shift = self.memory["damping"] + float(self.objective.decay.min())
        most = max(min(_MOST_RANK, _MOST_ENTRIES // self.objective.layout.size), _FIRST_RANK)
        return min(len(values) * (2 if float(values[-1]) > 10 * shift else 1), most)

    def product(self, v: Tensor) -> Tensor:
        return self.objective.shards.product(lambda: self._hessian(v))

    def direction(self, damping: float) -> Direction:
        inverse = self.preconditioner.at_shifts((self.objective.decay.min() + damping)[None])
        limits = self.cg_steps, self.memory["misfit"]
        found = newton_cg(self.product, self.diagonal, self.objective, damping, inverse, *limits)
        self.memory["products"] += found.products
        return found


class NystromNewton(DampedNewton):
    """Damped Newton steps by conjugate gradients, for any twice-differentiable full-batch loss.

    Products with the exact Hessian share one graph. A low-rank Nyström approximation preconditions
    them and is refreshed now and then (Rathore, Lei, Frangella, Lu and Udell, 2024). Negative
    curvature raises the damping and is followed downhill, so a saddle is left even from a start
    exactly on it. A line search keeps the loss from rising.

    Args:
        params: Parameters or groups. Only ``lr`` and ``weight_decay`` can differ by group.
        weight_decay: Adds weight_decay·‖w‖²/2 to the objective.
        lr: Multiplies the step from which the line search starts.
        rank: That of the preconditioner. If left out, it doubles from 8 to at most 128 while the
            eigenvalues that it finds stay above the damping.
        every: The steps between refreshes. If left out, a refresh comes when the solves since the
            last one have cost as much as it did.
        cg_steps: The most conjugate gradient steps per solve.
        damping: The first multiple of the identity that is added to the Hessian. It adapts.
        seed: The seed of the optimizer's private random stream.
        group: The process group over whose ranks the data are spread; by default that of a DDP
            model which the closure calls.
    """

    _name = "NystromNewton"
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
    ) -> _HessianModel:
        return _HessianModel(objective, options, memory, stream)

    def _escape(self, objective: Objective, model: _HessianModel, stream: Stream) -> Tensor | None:
        hessian = FlatOperator(lambda v: model.product(v) + objective.decay * v, objective.layout)
        values, v = ritz_pairs(hessian, _SADDLE_STEPS, stream)
        lowest, precision = float(values[0]), objective.precision
        if lowest >= -(precision**0.5) * float(values.abs().max()):
            return None
        v = -v if float(objective.gradient @ v) > 0 else v
        t = float(objective.rates.min()) * max(float(objective.weights.norm()), 1.0)
        for _ in range(20):
            needed = max(-SUFFICIENT * lowest * t**2, 8 * precision * abs(objective.value))
            if objective.value - objective.trial(t * v)[0] > needed:
                return t * v
            t /= 3
        return None
