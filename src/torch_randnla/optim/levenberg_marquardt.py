"""Nonlinear least squares by damped Gauss-Newton steps (Levenberg, 1944; Marquardt, 1963)."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_randnla.autograd.convex_terms import find_convex_terms
from torch_randnla.autograd.graph import graph_of
from torch_randnla.core.blocks import MOST_KEPT
from torch_randnla.core.checks import check_int
from torch_randnla.core.precision import working_dtype
from torch_randnla.core.random import Seed, Stream
from torch_randnla.optim.jacobian.gauss_newton import GaussNewton
from torch_randnla.optim.newton.advance import Habits, Model
from torch_randnla.optim.newton.damped import DampedNewton
from torch_randnla.optim.newton.directions import Direction
from torch_randnla.optim.newton.objective import Objective, Reading
from torch_randnla.optim.newton.residuals import ExactModel
from torch_randnla.optim.newton.search import Move, adapted, gain, line_search
from torch_randnla.optim.newton.sketched import SKETCH_OPTIONS, SketchedModel, check_sketch
from torch_randnla.optim.step.base import Check, Memory
from torch_randnla.optim.step.closure import Call
from torch_randnla.optim.step.layout import FlatParameters
from torch_randnla.sketch.base import Sketch

_CORRECTIONS = 3  # Each costs a call of the closure, and gains less than the last.
_RELIEF = 3.0  # The damping's fall after a good step (Nielsen, 1999).


def _returned_residuals(call: Call) -> list[Tensor] | None:
    """The residuals that a closure returned, as real tensors; None if it gave a loss."""
    returned = call.returned
    if call.roots or not isinstance(returned, Tensor | tuple | list):
        return None
    if isinstance(returned, Tensor) and returned.ndim == 0:
        return None
    parts = [returned] if isinstance(returned, Tensor) else list(returned)
    if not parts or not all(isinstance(part, Tensor) for part in parts):
        kinds = [type(part).__name__ for part in parts]
        raise TypeError(f"The residuals must be a tensor or a tuple of tensors, but got {kinds}.")
    real = (torch.view_as_real(e.resolve_conj()) if e.is_complex() else e for e in parts)
    return [torch.atleast_1d(e.to(working_dtype(e.dtype))) for e in real]


def _residuals_of(reading: Reading | None, layout: FlatParameters) -> list[Tensor]:
    if reading is None:
        return []
    return reading.residuals or find_convex_terms(graph_of(reading.loss, layout.params)).whitened


class LevenbergMarquardt(DampedNewton):
    """Damped Gauss-Newton steps for ‖e‖²/2, as in curve fitting and physics-informed networks.

    ``step(residuals)`` takes a function that returns the residuals e, as a tensor or a tuple of
    tensors, and returns ‖e‖²/2. They may contain derivatives of the network, made with
    ``create_graph=True``. A closure whose loss is a sum of squares works too.

    The step is exact while there are few residuals or few parameters, and is then corrected for the
    curvature of the residuals, much like geodesic acceleration (Transtrum and Sethna, 2012).
    Beyond that, a sketch of the Jacobian preconditions conjugate gradients, as in `NewtonSketch`.

    Each parameter is damped by its own scale (Marquardt, 1963; Moré, 1978), so their units do not
    matter. Step until `converged` is True or a `ConvergenceWarning` reports a stall. With more than
    32 parameters the Gram matrix has their precision, so use float64 for high accuracy.

    Args:
        params: Parameters or groups. Only ``lr`` and ``weight_decay`` can differ by group.
        weight_decay: Adds weight_decay·‖w‖²/2 to the objective. Default: 0.
        lr: Multiplies the step. Default: 1.
        exact_size: The step is exact if the residuals or the parameters are at most this many.
            Default: 4096.
        sketch: Sketch of the Jacobian beyond that size, as for `NewtonSketch`.
            Default: "sparse_sign".
        sketch_size: Number of rows of the sketch. Default: follows the effective dimension.
        cg_steps: Most conjugate gradient steps. With 0 the sketched direction is used as it is.
            Default: 50.
        damping: First multiple of the identity that is added to the curvature. Later steps adapt
            it, and damp each parameter by its own scale. Default: chosen from the curvature.
        seed: Seed of the optimizer's private random stream. Default: drawn from torch's seed.
        group: Process group over whose ranks the data are spread. Default: that of a DDP model
            which the closure calls.

    Examples:
        >>> import torch
        >>> from torch_randnla.optim import LevenbergMarquardt
        >>> t = torch.linspace(0, 3e-8, 60)
        >>> counts = 1000 * torch.exp(-t / 5e-9)
        >>> w = torch.tensor([700.0, 8e-9], requires_grad=True)
        >>> optimizer = LevenbergMarquardt([w])
        >>> for _ in range(20):
        ...     loss = optimizer.step(lambda: w[0] * torch.exp(-t / w[1]) - counts)
        >>> optimizer.converged, [f"{x:.3g}" for x in w.tolist()]
        (True, ['1e+03', '5e-09'])
    """

    _name = "LevenbergMarquardt"
    _SHARED: ClassVar[dict[str, Check]] = {
        **DampedNewton._SHARED,
        **SKETCH_OPTIONS,
        "exact_size": lambda name, value: check_int(name, value, 0),
    }
    _COPIED = ("_sketch",)
    _HABITS = Habits(attempts=10)

    def __init__(
        self,
        params: ParamsT,
        *,
        weight_decay: float = 0.0,
        lr: float = 1.0,
        exact_size: int = 4096,
        sketch: str | Sketch = "sparse_sign",
        sketch_size: int | None = None,
        cg_steps: int = 50,
        damping: float | None = None,
        seed: Seed = None,
        group: Any = None,
    ) -> None:
        self._sketch = check_sketch(sketch)
        defaults = {"lr": lr, "weight_decay": weight_decay, "damping": damping}
        sizes = {"exact_size": exact_size, "sketch_size": sketch_size, "cg_steps": cg_steps}
        super().__init__(params, {**defaults, **sizes}, seed, group)

    @torch.enable_grad()
    def _read(self, call: Call) -> Reading | None:
        if (residuals := _returned_residuals(call)) is None:
            return super()._read(call)
        return Reading(torch.stack([e.square().sum() for e in residuals]).sum() / 2, residuals)

    def _result(self, call: Call, reading: Reading | None) -> Any:
        if reading and reading.residuals:
            return reading.loss.detach()
        return super()._result(call, reading)

    def _model(
        self, objective: Objective, options: dict[str, Any], memory: Memory, stream: Stream
    ) -> Model:
        layout, shards, reading = objective.layout, objective.shards, objective.reading
        with shards.agree():
            if reading and reading.residuals:
                curvature = GaussNewton(layout, shards, reading.residuals)
            else:
                curvature = GaussNewton.of_loss(reading.loss if reading else None, layout, shards)
        if shards.any(lambda: not curvature.squares) or not shards.any(lambda: curvature.has_terms):
            raise ValueError(
                "LevenbergMarquardt needs residuals, or a loss that is a sum of squares, but the "
                "closure returned another scalar. Use NewtonSketch for a cross-entropy or Poisson "
                "loss, and NystromNewton for any other."
            )
        _, rows = shards.place(sum(e.numel() for e in curvature.whitened))
        # With fewer residuals than parameters, the ranks must exchange the whole Jacobian.
        heavy = shards.size > 1 and rows < layout.size and rows * layout.size > MOST_KEPT
        if min(rows, layout.size) <= options["exact_size"] and not heavy:
            return ExactModel(objective, curvature, memory, stream)
        return SketchedModel(objective, curvature, self._sketch, options, memory, stream)

    def _search(self, objective: Objective, model: Any, direction: Direction) -> Move | None:
        if not isinstance(model, ExactModel) or objective.rates.ndim:
            return line_search(objective, direction, _RELIEF)
        step = plain = objective.rates * direction.step
        value, reading = objective.trial(step)
        for _ in range(_CORRECTIONS):
            good = gain(objective, direction, value) > 0.9
            if good or not math.isfinite(value) or not model.has_jvp:
                break
            with objective.shards.agree():
                residuals = _residuals_of(reading, objective.layout)
            correction = model.correction(step, residuals)
            if not (direction.metric * correction).norm() <= (direction.metric * plain).norm():
                break
            corrected, reading = objective.trial(plain + correction)
            if corrected >= value:
                break
            step, value = plain + correction, corrected
        if value >= objective.value:
            return None
        return Move(step, value, adapted(direction, gain(objective, direction, value), _RELIEF))
