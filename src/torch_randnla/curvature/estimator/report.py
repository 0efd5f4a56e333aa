"""From the columns of a ledger to the traces of parameters, modules and the model."""

import functools
import math

import torch
from torch import Tensor

from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.estimate import Estimate
from torch_randnla.curvature.estimator.ledger import HOST, TraceSums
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
    objective: Objective, summary: TraceSums, paths: dict[str, str], converged: bool, reduction: str
) -> TraceEstimate:
    named = objective.named
    like = torch.empty((), dtype=objective.dtype, device=objective.device)
    values, errors = (x.to(like).unbind() for x in (summary.value, summary.variance.sqrt()))
    modules, data_variance = module_names(list(named)), summary.data_variance
    part = None
    if summary.gauss_newton is not None:
        value, variance = summary.gauss_newton.to(like)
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
        data_stderr=None if data_variance is None else like.new_tensor(data_variance**0.5),
        paths=paths,
        sizes={name: p.numel() for name, p in named.items()},
        reduction=reduction,
        derivatives=dict(objective.derivatives),
        gauss_newton=part,
        examples=summary.examples,
    )


def warn_short(result: TraceEstimate, rtol: float, max_probes: int) -> None:
    warn_unconverged(
        f"The trace is {float(result):.4g} ± {float(result.stderr):.2g}, short of "
        f"rtol={rtol:g}. For a trace near zero pass atol=. Otherwise raise "
        f"max_probes={max_probes}, or pass data that can be read twice."
    )
