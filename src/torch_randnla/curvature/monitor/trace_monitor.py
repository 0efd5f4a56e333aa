"""Following the curvature while a model trains."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import unwrap
from torch_randnla.core import counter
from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.random import Seed, private_seed
from torch_randnla.core.state import check_format
from torch_randnla.core.undo import set_grad_mode, undoing
from torch_randnla.curvature.model_call import BatchLoss, Criterion
from torch_randnla.curvature.monitor.failures import Guard, OnError
from torch_randnla.curvature.monitor.figure import draw_journal
from torch_randnla.curvature.monitor.journal import Journal, Numbers, trace_numbers
from torch_randnla.curvature.monitor.measurement import Measurement, Setup, UserFunction, rereadable
from torch_randnla.curvature.monitor.preconditioners import check_optimizers
from torch_randnla.curvature.monitor.quantities import Quantities, Quantity, Request, read_track
from torch_randnla.curvature.monitor.recorded import GROUPINGS, Grouping, RecordedTrace
from torch_randnla.curvature.monitor.storage import FORMAT
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction import RuleCache
from torch_randnla.curvature.results import TraceEstimate
from torch_randnla.curvature.split import CURVATURES

Functions = Mapping[str, UserFunction]

_DRAWS = -(2**40)  # No step has this number, so the model's fixed draws are apart from all probes.


class TraceMonitor:
    """Measures the Hessian's trace, and other signs of instability, every so many training steps.

    Call `step` once for each step. Training goes on bit for bit as it would without the monitor,
    also when a measurement fails. The best place is before the optimizer's step, since the batch
    that a model has just been fitted to is no fair sample of the data.

    Args:
        model: Any module, also compiled, wrapped in DDP or sharded by ``fully_shard``.
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. By default a batch is a dict or a dataclass, and the model
            returns a loss or an object with ``.loss``.
        batch_loss: ``batch_loss(model, batch)`` returns the loss, for all other cases.
            Default: none.
        params: Parameters, submodules, or names and patterns such as ``"q_proj"`` and
            ``"*.bias"``. The default is all that require grad.
        eval_mode: Measure with every module in evaluation mode, which is the default.
        curvature: The matrix whose trace and sharpnesses are measured: ``"hessian"``, the default,
            ``"gauss_newton"`` or ``"empirical_fisher"``.
        reduction: How batches add up: ``"mean"`` weighs each by its examples, and ``"sum"`` adds
            them. By default that is established from the loss.
        group: A process group, whose ranks each pass their own data and all get the same answer.
            The default is a DDP model's group; ``False`` keeps to this process.
        every: Measure at the first step and at every ``every``-th after it. Default: 50.
        data: Fixed batches to measure on, with the same draws each time if the loss makes any. The
            default is the batch given to `step`, whose trace varies by about ``data_stderr``.
        rtol, probes: The accuracy or the work of each trace. With neither, the default, it takes
            two probes an example; on a smooth network, of a random half of the step's examples.
        top_eigenvalue: Also store the sharpness in each estimate, and log it under this name.
            Default: False.
        log: A TensorBoard ``SummaryWriter``, or a function of a dict of numbers such as ``print``
            or ``wandb.log``. Default: none.
        depth: The depth of the modules whose traces are logged; by default each layer.
        seed: Seeds the monitor's own probes. The default reads the global generator and leaves it.
        track: What to measure; by default ``("trace",)``. ``"gauss_newton"`` is the Gauss-Newton
            trace. ``"sharpness"`` is the top eigenvalue. ``"preconditioned_sharpness"`` is that of
            P^(-1/2) H P^(-1/2) for the preconditioner P of ``optimizer``, and comes with
            ``"stability_limit"`` (Cohen et al., 2022). ``"noise_scale"`` is tr Cov(g) / |E g|² in
            examples (McCandlish et al., 2018). A dict ``{name: function(model, batch)}``, alone or
            among those names, adds numbers of your own.
        optimizer: The optimizer, or a list of them, for ``"preconditioned_sharpness"``.
            Default: none.
        on_error: With ``"warn"``, the default, a quantity that fails is recorded as missing, and
            each cause warns once. After running out of memory it is measured on fewer examples at a
            time. Until a quantity has succeeded once, an error other than NaN, Inf, lack of memory
            or a batch with no loss is a mistake in the set-up, and raises. ``"raise"`` always does.
        by: ``"module"``, the default, logs and plots each module's trace. ``"role"`` adds up the
            same layer of all blocks, such as every ``q_proj``.
        name: The prefix of the logged keys; by default ``curvature``.

    Attributes:
        steps: The number of steps so far.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> model, batch = torch.nn.Linear(3, 1, bias=False), (torch.eye(3), torch.zeros(3, 1))
        >>> monitor = rla.TraceMonitor(model, torch.nn.MSELoss(), 2, track=("trace", "sharpness"))
        >>> for _ in range(3):
        ...     _ = monitor.step(batch)
        >>> [(r["step"], round(r["trace"], 3), round(r["sharpness"], 3)) for r in monitor.records()]
        [(0, 2.0, 0.667), (2, 2.0, 0.667)]
    """

    def __init__(
        self,
        model: nn.Module,
        criterion: Criterion | None = None,
        every: int = 50,
        *,
        batch_loss: BatchLoss | None = None,
        params: Any = None,
        eval_mode: bool = True,
        data: Any = None,
        rtol: float | None = None,
        probes: int | None = None,
        curvature: Literal["hessian", "gauss_newton", "empirical_fisher"] = "hessian",
        top_eigenvalue: bool = False,
        log: Any = None,
        depth: int | None = None,
        reduction: Literal["mean", "sum"] | None = None,
        group: Any = None,
        seed: Seed = None,
        track: Quantity | Functions | Iterable[Quantity | Functions] = ("trace",),
        optimizer: Any = None,
        on_error: OnError = "warn",
        by: Grouping = "module",
        name: str | None = None,
    ) -> None:
        check_choice("curvature", curvature, CURVATURES)
        check_choice("reduction", reduction, (None, "mean", "sum"))
        check_choice("on_error", on_error, ("warn", "raise"))
        check_choice("by", by, GROUPINGS)
        if log is not None and not (callable(log) or hasattr(log, "add_scalar")):
            raise TypeError(f"log must be a function or a SummaryWriter, but got {log!r}.")
        self.every = check_int("every", every)
        self.rtol = None if rtol is None else check_real("rtol", rtol, strict=True)
        self.probes = None if probes is None else check_int("probes", probes)
        self.depth = None if depth is None else check_int("depth", depth)
        self.model, self.criterion, self.log = model, criterion, log
        self.curvature, self.top_eigenvalue, self.reduction = curvature, top_eigenvalue, reduction
        self.track, self.optimizer = read_track(track), optimizer
        self.on_error, self.by, self.name = on_error, by, name
        if "preconditioned_sharpness" in self.track:
            check_optimizers(optimizer)
        if not (params is None or isinstance(params, str | Tensor | Mapping | nn.Module)):
            params = list(params)
        self._options: dict[str, Any] = {
            "batch_loss": batch_loss,
            "params": params,
            "eval_mode": eval_mode,
            "group": group,
        }
        self.data = None if data is None else rereadable(data)
        self.steps = 0
        self._seed = private_seed(seed)
        self._journal, self._quantities = Journal(data is not None), Quantities()
        self._guard, self._rule = Guard(), RuleCache()
        # A wrong argument shows now. Lazy layers get their weights from the first training step.
        if not (
            isinstance(model, nn.Module) and any(map(nn.parameter.is_lazy, model.parameters()))
        ):
            Objective(model, criterion, **self._options)

    @property
    def history(self) -> dict[int, RecordedTrace]:
        """The trace at each step that has one, with ``by_module()`` and ``by_role()``."""
        return self._journal.history

    @history.setter
    def history(self, history: Mapping[int, TraceEstimate]) -> None:
        self._journal = Journal.of(history, self.data is not None)

    @property
    def smoothed(self) -> Mapping[int, RecordedTrace]:
        """For each step of `history`, the population's trace from that step and the earlier ones.

        Its ``stderr`` covers the probes, the choice of data and the drift between measurements.
        """
        return self._journal.smoothed

    @property
    def missing(self) -> Mapping[int, str]:
        """For each step at which a quantity failed, the first error."""
        return self._journal.missing

    def step(self, batch: Any = None) -> RecordedTrace | None:
        """Count one training step, and measure if that is due.

        Args:
            batch: The step's batch or batches. A monitor with ``data=`` needs none.

        Returns:
            The trace if it was measured, and otherwise None.
        """
        step, self.steps = self.steps, self.steps + 1
        return self.measure(batch, step) if step % self.every == 0 else None

    @undoing
    def measure(self, batch: Any, step: int) -> RecordedTrace | None:
        """Measure now on ``batch``, and record and log the result under ``step``.

        Returns:
            The trace, or None if it failed or is not tracked.
        """
        # This leaves inference mode, whose tensors could not enter a product with the Hessian.
        set_grad_mode(False)
        fixed, guard = self.data is not None, self._guard
        request = Request(self.track, self.top_eigenvalue, self.rtol, self.probes, self.optimizer)
        measurement = Measurement(
            Setup(
                self.model,
                self.criterion,
                self._options,
                self.curvature,
                self.reduction or self._rule,
            ),
            self.data if fixed else batch,
            counter.derive_key(self._seed, step),
            counter.derive_key(self._seed, _DRAWS if fixed else step),
            share=request.shares_graph,
        )
        guard.begin(step, self.on_error)
        try:
            trace, values = self._quantities.measure(request, measurement, guard, step, fixed)
        finally:
            measurement.release()
        self._journal.add(step, trace, values, guard.reason)
        if self.log is not None:
            guard.attempt("log", lambda: self._write(step))
        return trace

    def _write(self, step: int) -> None:
        numbers = self.metrics(step)
        if hasattr(self.log, "add_scalar"):
            for name, number in numbers.items():
                self.log.add_scalar(name, number, step)
        elif numbers:
            self.log({"step": step, **numbers})

    def metrics(self, estimate: TraceEstimate | int) -> dict[str, float]:
        """The numbers that are logged for an estimate, or for a step. Missing ones are left out."""
        journal, prefix = self._journal, self.name or self.curvature
        trace: RecordedTrace | None
        if isinstance(estimate, TraceEstimate):
            trace = RecordedTrace.of(estimate, -1)
            own = journal.history.get(trace.step) is estimate
            numbers = journal.record(trace.step) if own else trace_numbers(trace)
        else:
            trace, numbers = journal.trace(estimate), journal.record(estimate)
        logged = {f"{prefix}/{key}": x for key, x in numbers.items() if x is not None}
        if trace is not None:
            names, values, _ = trace.parts(self.by, self.depth)
            pairs = zip(names, values.tolist(), strict=True)
            logged |= {f"{prefix}_trace/{module}": x for module, x in pairs}
        return logged

    def records(self, by: Grouping | None = None) -> list[Numbers]:
        """A flat dict of plain numbers for each measurement, for ``pandas.DataFrame`` or JSON.

        Args:
            by: Add the trace of each ``"module"`` or ``"role"``, as ``"trace/<name>"``. By default
                there are totals only.

        Returns:
            Dicts with ``"step"`` and each tracked name, which is None where it is missing. A trace
            comes with ``"stderr"``, ``"data_stderr"``, ``"smoothed"`` and ``"smoothed_stderr"``.
        """
        check_choice("by", by, (None, *GROUPINGS))
        found = []
        for step in self._journal.steps():
            numbers = self._journal.record(step, by, self.depth).items()
            finite = {key: x if x is not None and math.isfinite(x) else None for key, x in numbers}
            found.append({"step": step, **dict.fromkeys(self.track), **finite})
        return found

    def plot(
        self,
        depth: int | None = None,
        *,
        most: int = 8,
        axes: Any = None,
        by: Grouping | None = None,
        heat_map: bool | None = None,
    ) -> Any:
        """A matplotlib figure with a panel for each quantity, and the trace by module.

        Args:
            depth: The depth of the modules; by default the monitor's.
            most: How many of the largest modules get a curve. Default: 8.
            axes: Axes to draw on, which take as many of the panels as they are. By default a new
                figure is made.
            by: ``"module"`` or ``"role"`` for the curves; by default the monitor's.
            heat_map: Whether to show every module's share of the trace against the steps. By
                default that is done if there are more than ``most``.
        """
        check_choice("by", by, (None, *GROUPINGS))
        if not self._journal.steps():
            raise ValueError("There is nothing to plot yet. Call step() in the training loop.")
        depth = self.depth if depth is None else check_int("depth", depth)
        settings = by or self.by, depth, check_int("most", most), heat_map
        return draw_journal(self._journal, self.curvature, *settings, axes)

    def state_dict(self) -> dict[str, Any]:
        """The measurements, the step count and the seed, loadable with ``weights_only=True``."""
        own = {
            "format": FORMAT,
            "seed": self._seed,
            "steps": self.steps,
            "curvature": self.curvature,
        }
        return own | self._journal.state() | self._quantities.state()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from ``state``: later measurements are those of an unbroken run.

        Args:
            state: What `state_dict` returned, in this release or an earlier one. That of another
                model or another ``curvature`` is refused, and changes nothing.
        """
        self._load(state, next(self.model.parameters()).device, self._check_fit)

    def _check_fit(self, state: Mapping[str, Any], journal: Journal) -> None:
        if (saved := state.get("curvature", self.curvature)) != self.curvature:
            raise ValueError(
                f"The state is that of a monitor with curvature={saved!r}, but this one has "
                f"{self.curvature!r}. Pass the same curvature= to both."
            )
        own = dict(unwrap(self.model)[0].named_parameters())
        # Only the last measurement counts, since a model may change during a run.
        sizes = journal.history[max(journal.history)].sizes if journal.history else {}
        for name, size in sizes.items():
            p = own.get(name)
            if p is None or not (nn.parameter.is_lazy(p) or p.numel() == size):
                raise ValueError(
                    f"The state is that of another model, whose parameter {name} has {size:,} "
                    "entries. Build the monitor on the same model."
                )

    def _load(
        self,
        state: Mapping[str, Any],
        device: torch.device,
        check: Callable[..., None] | None = None,
    ) -> None:
        check_format("TraceMonitor", state, FORMAT)
        try:
            journal = Journal.restore(state, device, self.data is not None)
            quantities = Quantities.restore(state)
            seed, steps = int(state["seed"]), int(state["steps"])
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"This is not a whole saved TraceMonitor: {error!r}.") from error
        if check is not None:
            check(state, journal)
        self._journal, self._quantities, self._seed, self.steps = journal, quantities, seed, steps

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the versioned state, and none of the private classes.
        attributes = vars(self).copy()
        for name in ("_journal", "_quantities", "_guard", "_rule"):
            del attributes[name]
        marker = torch.empty(0, device=next(self.model.parameters()).device)
        return attributes | {"_state": self.state_dict(), "_on_device": marker}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state, self._guard, self._rule = dict(state), Guard(), RuleCache()
        if "_state" in state:
            stored, device = state.pop("_state"), state.pop("_on_device").device
            vars(self).update(state)
            self._load(stored, device)
            return
        # The first release pickled its attributes as they were.
        history, self._quantities = state.pop("history"), Quantities(state.pop("_vector"))
        self.track, self.optimizer = read_track("trace"), None
        self.on_error, self.by, self.name = "warn", "module", None
        vars(self).update(state)
        self.history = history
