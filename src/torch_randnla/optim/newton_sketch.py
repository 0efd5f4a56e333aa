"""The Newton sketch (Pilanci and Wainwright, 2017)."""

from typing import Any, ClassVar

from torch.optim.optimizer import ParamsT

from torch_randnla.core.random import Seed, Stream
from torch_randnla.optim.jacobian.gauss_newton import GaussNewton
from torch_randnla.optim.newton.damped import DampedNewton
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.newton.sketched import SKETCH_OPTIONS, SketchedModel, check_sketch
from torch_randnla.optim.step.base import Check, Memory
from torch_randnla.sketch.base import Sketch


class NewtonSketch(DampedNewton):
    """Newton's method with a sketched Hessian, for full-batch fits with many examples.

    For a squared-error, binary or multiclass cross-entropy or Poisson loss, the Gauss-Newton matrix
    is B'B, where B has rows for each example; for a linear model it is the Hessian. Each step
    factors (SB)'(SB) for a new sketch S (Pilanci and Wainwright, 2017), on the smaller side and
    with its inversion bias corrected. That preconditions a few conjugate gradient steps with the
    exact matrix and gradient, and a line search follows. The rows of B come from the inputs of the
    layers, with no backward pass per row. A weight penalty inside the loss is taken into account.

    Each parameter is damped by its own scale, so features need no standardizing. Step until
    `converged` is True or a `ConvergenceWarning` reports a stall.

    Args:
        params: Parameters or groups. Only ``lr`` and ``weight_decay`` can differ by group.
        weight_decay: Adds weight_decay·‖w‖²/2 to the objective. Default: 0.
        lr: Multiplies the step from which the line search starts. Default: 1.
        sketch: A family's name, or a `Sketch` with one input feature per entry of the model's
            output, of which a copy is resampled at every step. "row_sampling" is subsampled Newton,
            with rows drawn by their norms; "less" draws them by their leverage.
            Default: "sparse_sign".
        sketch_size: Number of rows of the sketch. Default: follows the effective dimension.
        cg_steps: Most conjugate gradient steps. With 0 the sketched direction is used as it is.
            Default: 20.
        damping: First multiple of the identity that is added to the curvature. Later steps adapt
            it, and damp each parameter by its own scale. Default: chosen from the curvature.
        seed: Seed of the optimizer's private random stream. Default: drawn from torch's seed.
        group: Process group over whose ranks the data are spread. Default: that of a DDP model
            which the closure calls.

    Examples:
        >>> import torch
        >>> from torch_randnla.optim import NewtonSketch
        >>> X = torch.randn(2000, 10, dtype=torch.float64)
        >>> y, model = X[:, :3].argmax(1), torch.nn.Linear(10, 3).double()
        >>> optimizer = NewtonSketch(model.parameters(), weight_decay=1e-3, seed=0)
        >>> for _ in range(20):
        ...     loss = optimizer.step(lambda: torch.nn.functional.cross_entropy(model(X), y))
        >>> optimizer.converged
        True
    """

    _name = "NewtonSketch"
    _SHARED: ClassVar[dict[str, Check]] = {**DampedNewton._SHARED, **SKETCH_OPTIONS}
    _COPIED = ("_sketch",)

    def __init__(
        self,
        params: ParamsT,
        weight_decay: float = 0.0,
        *,
        lr: float = 1.0,
        sketch: str | Sketch = "sparse_sign",
        sketch_size: int | None = None,
        cg_steps: int = 20,
        damping: float | None = None,
        seed: Seed = None,
        group: Any = None,
    ) -> None:
        self._sketch = check_sketch(sketch)
        defaults = {"lr": lr, "weight_decay": weight_decay, "damping": damping}
        super().__init__(
            params, {**defaults, "sketch_size": sketch_size, "cg_steps": cg_steps}, seed, group
        )

    @property
    def sketch_size(self) -> int | None:
        """The rows of the next sketch; None before the first step."""
        return self._memory.get("sketch_size")

    def _model(
        self, objective: Objective, options: dict[str, Any], memory: Memory, stream: Stream
    ) -> SketchedModel:
        layout, shards, reading = objective.layout, objective.shards, objective.reading
        with shards.agree():
            curvature = GaussNewton.of_loss(reading.loss if reading else None, layout, shards)
        if not shards.any(lambda: curvature.has_terms):
            raise ValueError(
                "NewtonSketch needs a sum or mean of squared errors, binary or multiclass "
                "cross-entropies or Poisson losses, but found none in the closure's loss. "
                "Use NystromNewton, which takes any twice-differentiable loss."
            )
        return SketchedModel(objective, curvature, self._sketch, options, memory, stream)
