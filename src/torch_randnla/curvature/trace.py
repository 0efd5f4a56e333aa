"""The trace of a model's Hessian."""

from typing import Any, Literal

from torch import nn

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.undo import undoing
from torch_randnla.curvature.estimator.pace import Pace
from torch_randnla.curvature.estimator.run import MAX_PROBES, trace_run
from torch_randnla.curvature.objective import BatchLoss, Criterion, Objective
from torch_randnla.curvature.results import TraceEstimate
from torch_randnla.curvature.split import CURVATURES


@undoing
def hessian_trace(
    model: nn.Module,
    data: Any,
    criterion: Criterion | None = None,
    *,
    batch_loss: BatchLoss | None = None,
    params: Any = None,
    eval_mode: bool = True,
    rtol: float | None = 0.01,
    seed: Seed = None,
    atol: float | None = None,
    probes: int | None = None,
    max_probes: int | None = None,
    curvature: Literal["hessian", "gauss_newton", "empirical_fisher"] = "hessian",
    differentiable: bool = False,
    reduction: Literal["mean", "sum"] | None = None,
    group: Any = None,
    progress: bool | None = None,
    population: bool = False,
    max_seconds: float | None = None,
) -> TraceEstimate:
    """The trace of the Hessian of a model's loss, in total and for each parameter.

    It is Hutchinson's (1990) estimator with a probe for each example. It probes the Gauss-Newton
    part in the space of the outputs, deflates large eigenvalues (Chen and Hallman, 2023) or finds
    the exact trace, wherever that is less work. It is unbiased for any model: a parameter for which
    the autograd graph does not prove the examples separate gets one probe for each batch. The
    model, its gradients, buffers, hooks and modes, and the global generator given a ``seed``, are
    left as found.

    Args:
        model: Any module, also compiled, wrapped in DDP or sharded by ``fully_shard``.
        data: One batch or an iterable of batches. The loss is that of all of them as one batch.
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. By default a batch is a dict or a dataclass, and the model
            returns a loss or an object with ``.loss``.
        batch_loss: ``batch_loss(model, batch)`` returns the loss, for all other cases.
            Default: none.
        params: Parameters, submodules, or names and patterns such as ``"q_proj"`` and
            ``"*.bias"``. The default is all that require grad. Input tensors and activations
            that require grad give the trace in those.
        eval_mode: Run every module in evaluation mode, which is the default. With ``False`` each
            keeps its mode, and ``seed`` fixes the dropout masks.
        rtol: Stop once ``stderr ≤ max(atol, rtol * |value|)``. The default is 0.01.
        seed: An int repeats exactly. The default is drawn from the global generator.
        atol: The absolute tolerance, for a trace near zero. The default is none.
        probes: Use this many probes for each part of the Hessian on each batch, and no tolerance.
            The default is as many as the tolerance needs.
        max_probes: The cap on the probes of one pass, summed over its batches: by default 20,000,
            or 64 for a differentiable trace. Reaching it sets ``converged=False`` and warns.
        curvature: ``"hessian"``, the default, ``"gauss_newton"`` or ``"empirical_fisher"``.
        differentiable: Give the traces a graph, for use as a penalty. Its gradient is unbiased.
            Memory grows with each probe, so pass ``probes=1`` or ``2``. The default is False.
        reduction: How batches add up: ``"mean"`` weighs each by its examples, and ``"sum"`` adds
            them. By default that is established from the loss, with its padding and class weights.
        group: A process group, whose ranks each pass their own data and all get the same answer.
            The default is a DDP model's group; ``False`` keeps to this process.
        progress: Show a bar with the estimate, its error and the time left; by default on a
            terminal, after two seconds.
        population: Estimate the trace for the distribution that the data came from, and that any
            noise in the loss is drawn from. ``stderr`` then includes the error of sampling, and
            only as many batches are read as the tolerance needs. A list or a DataLoader is read in
            a random order; any other source must be shuffled. The default, False, gives the trace
            on exactly these data.
        max_seconds: Stop after about this long, with the estimate so far and its error. Missing
            the tolerance sets ``converged=False`` and warns. The default is no limit.

    Returns:
        A `TraceEstimate`, with ``value``, ``stderr`` and ``interval()``, and the traces of all
        parameters and modules.

    Examples:
        >>> import torch
        >>> import torch_randnla as rla
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> x, y = 2 * torch.eye(3), torch.zeros(3, 1)
        >>> trace = rla.hessian_trace(model, (x, y), torch.nn.MSELoss(), seed=0)
        >>> round(float(trace), 3), trace.paths
        (8.0, {'weight': 'per_example'})
    """
    check_choice("curvature", curvature, CURVATURES)
    if probes is not None:
        check_int("probes", probes)
    rtol, atol = check_real("rtol", rtol or 0.0), check_real("atol", atol or 0.0)
    if not (rtol or atol or probes):
        raise ValueError("Give a positive rtol or atol, or a number of probes.")
    if max_probes is None:
        max_probes = 64 if differentiable else MAX_PROBES
    check_int("max_probes", max_probes, 2)
    if max_seconds is not None:
        max_seconds = check_real("max_seconds", max_seconds, strict=True)
    pace, root = Pace(progress, max_seconds, warns=True), resolve_seed(seed)
    objective = Objective(model, criterion, batch_loss, params, eval_mode, group, differentiable)
    with trace_run(
        objective, data, curvature, reduction, root, progress, population=population, pace=pace
    ) as run:
        return run.with_probes(probes) if probes else run.to_tolerance(rtol, atol, max_probes)
