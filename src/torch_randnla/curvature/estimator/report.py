"""From the columns of a ledger to the traces of parameters, modules and the model."""

import functools
import math

import torch
from torch import Tensor

from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import to_device
from torch_randnla.curvature.estimator.ledger import TraceSums
from torch_randnla.curvature.estimator.pace import Pace
from torch_randnla.curvature.estimator.tally import HOST
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.results import TraceEstimate, module_names, owners


@functools.lru_cache(maxsize=4)
def column_groups(names: tuple[str, ...]) -> Tensor:
    """The matrix that takes traces of parameters to those of parameters, modules and the model."""
    modules = {name: k for k, name in enumerate(module_names(names), len(names))}
    with torch.inference_mode(False):
        groups = HOST.new_zeros(len(names), len(names) + len(modules) + 1)
        for k, name in enumerate(names):
            groups[k, [k, *(modules[owner] for owner in owners(name)), -1]] = 1
    return groups


def report(
    objective: Objective,
    summary: TraceSums,
    converged: bool,
    reduction: str,
    paths: dict[str, str],
    slow_paths: dict[str, str],
) -> TraceEstimate:
    named = objective.named

    def placed(x: Tensor) -> Tensor:
        return to_device(x.to(objective.dtype), objective.device)

    values, errors = (placed(x).unbind() for x in (summary.value, summary.variance.sqrt()))
    modules, data_variance = module_names(list(named)), summary.data_variance
    part = None
    if summary.gauss_newton is not None:
        value, variance = placed(summary.gauss_newton)
        part = Estimate(value, variance.sqrt(), math.ceil(summary.probes))
    return TraceEstimate(
        values[-1],
        errors[-1],
        math.ceil(summary.probes),
        converged,
        dof=float(summary.variance[-1]) ** 2 / summary.error if summary.error else math.inf,
        per_parameter=dict(zip(named, values, strict=False)),
        per_parameter_stderr=dict(zip(named, errors, strict=False)),
        per_module=dict(zip(modules, values[len(named) :], strict=False)),
        per_module_stderr=dict(zip(modules, errors[len(named) :], strict=False)),
        data_stderr=None if data_variance is None else placed(HOST + data_variance**0.5),
        paths=paths,
        sizes={name: p.numel() for name, p in named.items()},
        slow_paths=slow_paths,
        reduction=reduction,
        derivatives=dict(objective.derivatives),
        gauss_newton=part,
        examples=summary.examples,
    )


def _reached(result: TraceEstimate) -> str:
    return f"The trace is {float(result):.4g} ± {float(result.stderr):.2g}"


def warn_short(result: TraceEstimate, rtol: float, max_probes: int) -> None:
    warn_unconverged(
        f"{_reached(result)}, short of rtol={rtol:g}. For a trace near zero pass atol=. Otherwise "
        f"raise max_probes={max_probes}, or pass data that can be read twice."
    )


def warn_late(result: TraceEstimate, pace: Pace, complete: bool) -> None:
    extrapolated = (
        f" It is extrapolated from the first {result.examples:,} examples, and its error holds "
        "only if those are a fair sample."
    )
    warn_unconverged(
        f"{_reached(result)} after max_seconds={pace.max_seconds:g}, short of what was asked for."
        + ("" if complete else extrapolated)
    )


def warn_of_few_data(result: TraceEstimate, rtol: float) -> None:
    warn_unconverged(
        f"{_reached(result)} for the population, short of rtol={rtol:g}: the {result.examples:,} "
        "examples are too few for that. Pass more data, or raise rtol. With population=False the "
        "tolerance is for the trace on these examples alone."
    )
