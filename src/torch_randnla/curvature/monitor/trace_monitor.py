"""Following the Hessian's trace while a model trains."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_randnla.core import counter
from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.random import Seed, private_seed
from torch_randnla.core.state import check_format
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.estimator.run import MAX_PROBES, trace_run
from torch_randnla.curvature.objective import BatchLoss, Criterion, Objective
from torch_randnla.curvature.operators import EmpiricalFisher, GaussNewton, Hessian
from torch_randnla.curvature.results import TraceEstimate
from torch_randnla.curvature.split import CURVATURES
from torch_randnla.estimators.spectral.eigsh import eigsh

_FORMAT = 1
_OPERATORS = {"hessian": Hessian, "gauss_newton": GaussNewton, "empirical_fisher": EmpiricalFisher}
_EIGENVALUE_RTOL = 0.02  # Finer than a plot shows.


def _stored(estimate: TraceEstimate) -> dict[str, Any]:
    def plain(x: Any) -> Any:
        if isinstance(x, dict):
            return {key: plain(item) for key, item in x.items()}
        return x.item() if isinstance(x, Tensor) else x

    entry = {f.name: plain(getattr(estimate, f.name)) for f in dataclasses.fields(estimate)}
    for name in ("slow_paths", "reduction", "derivatives", "gauss_newton", "examples"):
        del entry[name]  # Format 1 has no place for these.
    return entry | {"double": estimate.value.dtype == torch.float64}


def _restored(entry: Mapping[str, Any], device: torch.device) -> TraceEstimate:
    dtype = torch.float64 if entry["double"] else torch.float32

    def tensors(x: Any) -> Any:
        if isinstance(x, Mapping):
            return {key: tensors(item) for key, item in x.items()}
        return torch.tensor(x, dtype=dtype, device=device) if isinstance(x, float) else x

    fields = {name: x if name == "dof" else tensors(x) for name, x in entry.items()}
    del fields["double"]
    return TraceEstimate(**fields)


class TraceMonitor:
    """Measures the Hessian's trace every so many training steps.

    Call `step` once for each step, anywhere in the loop. Training goes on bit for bit as it would
    without the monitor.

    Args:
        model, criterion, batch_loss, params, eval_mode, curvature, reduction, group: As for
            `hessian_trace`.
        every: Measure at the first step and at every ``every``-th after it.
        data: Fixed batches to measure on. The default is the batch given to `step`, whose trace
            varies from batch to batch by about ``data_stderr``.
        rtol, probes: The accuracy or the work of each measurement. With neither, it takes about
            two training steps.
        top_eigenvalue: Also find the largest eigenvalue, starting from the last one's vector.
            That takes five to twenty products with the Hessian.
        log: A TensorBoard ``SummaryWriter``, or a function of a dict of numbers such as ``print``
            or ``wandb.log``.
        depth: The depth of the modules whose traces are logged; by default each layer.
        seed: Seeds the monitor's own probes. ``None`` reads the global generator and leaves it.

    Attributes:
        history: A `TraceEstimate` for each step that was measured.
        steps: The number of steps so far.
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
        curvature: str = "hessian",
        top_eigenvalue: bool = False,
        log: Any = None,
        depth: int | None = None,
        reduction: str | None = None,
        group: Any = None,
        seed: Seed = None,
    ) -> None:
        check_choice("curvature", curvature, CURVATURES)
        check_choice("reduction", reduction, (None, "mean", "sum"))
        if log is not None and not (callable(log) or hasattr(log, "add_scalar")):
            raise TypeError(f"log must be a function or a SummaryWriter, but got {log!r}.")
        self.every = check_int("every", every)
        self.rtol = None if rtol is None else check_real("rtol", rtol, strict=True)
        self.probes = None if probes is None else check_int("probes", probes)
        self.depth = None if depth is None else check_int("depth", depth)
        self.model, self.criterion, self.log = model, criterion, log
        self.curvature, self.top_eigenvalue, self.reduction = curvature, top_eigenvalue, reduction
        if not (params is None or isinstance(params, str | Tensor | Mapping)):
            params = list(params)
        self._options: dict[str, Any] = {
            "batch_loss": batch_loss,
            "params": params,
            "eval_mode": eval_mode,
            "group": group,
        }
        self.data = None if data is None else self._rereadable(data)
        self.history: dict[int, TraceEstimate] = {}
        self.steps = 0
        self._seed = private_seed(seed)
        self._vector: Tensor | None = None
        # A wrong argument shows now. Lazy layers get their weights from the first training step.
        if not (
            isinstance(model, nn.Module) and any(map(nn.parameter.is_lazy, model.parameters()))
        ):
            Objective(model, criterion, **self._options)

    @staticmethod
    def _rereadable(data: Any) -> Any:
        batches = Batches(data)
        return list(data) if batches.once else data

    def step(self, batch: Any = None) -> TraceEstimate | None:
        """Count one training step, and return the estimate if this step is measured."""
        estimate = self.measure(batch, self.steps) if self.steps % self.every == 0 else None
        self.steps += 1
        return estimate

    def measure(self, batch: Any, step: int) -> TraceEstimate:
        """Measure now, and record and log the result under ``step``."""
        data = batch if self.data is None else self.data
        if data is None:
            raise ValueError("Pass the batch to step(), or data= to the monitor.")
        seed = counter.derive_key(self._seed, step)
        objective = Objective(self.model, self.criterion, **self._options)
        if self.top_eigenvalue:
            with objective.group.agree():
                data = self._rereadable(data)
        minimal_probes = self.rtol is None and self.probes is None
        settings = self.curvature, self.reduction, seed, False, minimal_probes
        with trace_run(objective, data, *settings) as run:
            if self.rtol and not self.probes:
                estimate = run.to_tolerance(self.rtol, 0.0, MAX_PROBES)
            else:
                estimate = run.with_probes(self.probes or 2)
        if self.top_eigenvalue:
            value = self._largest_eigenvalue(data, objective.group.broadcast(seed))
            estimate = dataclasses.replace(estimate, top_eigenvalue=value)
        self.history[step] = estimate
        if hasattr(self.log, "add_scalar"):
            for name, number in self.metrics(estimate).items():
                self.log.add_scalar(name, number, step)
        elif self.log is not None:
            self.log({"step": step, **self.metrics(estimate)})
        return estimate

    def _largest_eigenvalue(self, data: Any, seed: int) -> Tensor:
        H = _OPERATORS[self.curvature](
            self.model,
            data,
            self.criterion,
            seed=seed,
            reduction=self.reduction,
            progress=False,
            **self._options,
        )
        start = self._vector
        start = None if start is None or len(start) != H.shape[0] else start.to(H.device, H.dtype)
        pairs = eigsh(H, 1, seed=seed, rtol=_EIGENVALUE_RTOL, start=start, progress=False)
        self._vector = pairs.eigenvectors
        return pairs.eigenvalues[0]

    def metrics(self, estimate: TraceEstimate) -> dict[str, float]:
        """The numbers that are logged for an estimate."""
        name = self.curvature
        numbers = {f"{name}/trace": float(estimate), f"{name}/stderr": float(estimate.stderr)}
        if estimate.top_eigenvalue is not None:
            numbers[f"{name}/top_eigenvalue"] = float(estimate.top_eigenvalue)
        modules = estimate.by_module(self.depth).items()
        return numbers | {f"{name}_trace/{module}": float(part) for module, part in modules}

    def plot(self, depth: int | None = None, *, most: int = 8, axes: Any = None) -> Any:
        """A figure of the total trace and the ``most`` largest modules', with 95% bands."""
        from torch_randnla.plot.history import Curve, draw_history

        if not self.history:
            raise ValueError("There is nothing to plot yet. Call step() in the training loop.")

        def curve(get: Callable[[TraceEstimate], Any]) -> Curve:
            points = [(s, x) for s, e in sorted(self.history.items()) if (x := get(e)) is not None]
            ends = (x.interval() for _, x in points)
            pairs = zip(points, ends, strict=True)
            return [(s, float(x), float(low), float(high)) for (s, x), (low, high) in pairs]

        modules = {id(e): e.by_module(depth or self.depth) for e in self.history.values()}
        names = dict.fromkeys(name for found in modules.values() for name in found)
        curves = {n: curve(lambda e, n=n: modules[id(e)].get(n)) for n in names}  # type: ignore[misc]
        tops = {s: e.top_eigenvalue for s, e in sorted(self.history.items())}
        return draw_history(
            curve(lambda e: e),
            curves,
            {s: float(x) for s, x in tops.items() if x is not None},
            self.curvature.replace("_", " ").title().replace("Gauss N", "Gauss-N"),
            check_int("most", most),
            axes,
        )

    def state_dict(self) -> dict[str, Any]:
        """The history, the step count and the seed, loadable with ``weights_only=True``."""
        return {
            "format": _FORMAT,
            "seed": self._seed,
            "steps": self.steps,
            "history": {step: _stored(estimate) for step, estimate in self.history.items()},
            "vector": self._vector,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume: later measurements are those that an unbroken run would have made."""
        check_format("TraceMonitor", state, _FORMAT)
        device = next(self.model.parameters()).device
        try:
            history = {int(step): _restored(e, device) for step, e in state["history"].items()}
            seed, steps, vector = int(state["seed"]), int(state["steps"]), state["vector"]
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"This is not a whole saved TraceMonitor: {error!r}.") from error
        self.history, self._seed, self.steps, self._vector = history, seed, steps, vector
