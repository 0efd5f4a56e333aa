"""The trace of a model's Hessian."""

from typing import Any

from torch import nn

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.undo import undoing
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
    curvature: str = "hessian",
    differentiable: bool = False,
    reduction: str | None = None,
    group: Any = None,
    progress: bool | None = None,
) -> TraceEstimate:
    """The trace of the Hessian of a model's loss, in total and for each parameter.

    It is Hutchinson's (1990) estimator with a probe for each example, and with the Gauss-Newton
    part probed in the space of the outputs. It is unbiased for any model: a parameter for which
    the autograd graph does not prove that safe gets one probe for each batch. The model, its
    gradients, buffers, hooks and modes, and the global generator given a ``seed``, are left as
    found.

    Args:
        model: Any module, also compiled, wrapped in DDP or sharded by ``fully_shard``.
        data: One batch or an iterable of batches. The loss is that of all of them as one batch.
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. Without it, a batch is a dict, and ``model(**batch)`` returns a
            loss or an object with ``.loss``.
        batch_loss: ``batch_loss(model, batch)`` returns the loss, for all other cases.
        params: Parameters, or patterns of their names such as ``"encoder"`` or ``"*.bias"``. The
            default is all that require grad.
        eval_mode: Run every module in evaluation mode. With ``False`` each keeps its mode, and
            ``seed`` fixes the dropout masks.
        rtol, atol: Stop once ``stderr ≤ max(atol, rtol * |value|)``.
        seed: An int repeats exactly.
        probes: Use this many probes for each part of the Hessian on each batch, and no tolerance.
        max_probes: The cap on the probes of one pass, summed over its batches: 20,000, or 64 for a
            differentiable trace. Reaching it sets ``converged=False`` and warns.
        curvature: ``"hessian"``, ``"gauss_newton"`` or ``"empirical_fisher"``.
        differentiable: Give the traces a graph, for use as a penalty. Its gradient is unbiased.
            Memory grows with each probe, so pass ``probes=1`` or ``2``.
        reduction: How batches add up: ``"mean"`` weighs each by its examples, and ``"sum"`` adds
            them. By default it is read from the loss, with its padding and class weights.
        group: A process group, whose ranks each pass their own data and all get the same answer.
            The default is a DDP model's group; ``False`` keeps to this process.
        progress: Show a bar; by default on a terminal, after two seconds.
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
    objective = Objective(model, criterion, batch_loss, params, eval_mode, group, differentiable)
    with trace_run(objective, data, curvature, reduction, resolve_seed(seed), progress) as run:
        return run.with_probes(probes) if probes else run.to_tolerance(rtol, atol, max_probes)
