"""The diagonal of a model's Hessian."""

import functools
import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import seeded
from torch_randnla.core import counter
from torch_randnla.core.checks import check_choice, check_int, check_real, is_finite
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.random import Seed, SignPool, Stream, resolve_seed
from torch_randnla.core.undo import undoing
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.estimator.parts import Pieces
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.objective import BatchLoss, Criterion, Objective
from torch_randnla.curvature.passes import Build, DataLoss
from torch_randnla.curvature.results import DiagonalEstimate
from torch_randnla.curvature.split import CURVATURES, NOT_FINITE

_LEAST_PROBES = 8  # Fewer give too rough an error bar to stop on.
_DEFAULT_PROBES_IN_ALL = 256  # A sixteenth of one probe's error.


def _flat(pieces: Pieces, objective: Objective) -> Tensor:
    sizes = [p.numel() for p in objective.params]
    flat = torch.zeros(sum(sizes), dtype=objective.dtype, device=objective.device)
    parts = flat.split(sizes)
    for k, x in pieces:
        parts[k].add_(x.reshape(-1).to(flat))
    return flat


def _one_batch(
    sampler: Sampler, objective: Objective, rng: Stream, probes: int, rtol: float | None
) -> tuple[Tensor, Tensor, int]:
    """A batch's diagonal, its variance, and the number of probes (Welford's recurrence)."""
    mean, scatter = _flat([], objective), _flat([], objective)
    for n in range(1, probes + 1):
        sample = _flat([x for p in sampler.parts for x in p.draw(rng, entrywise=True)], objective)
        if n == 1 and sampler.sweeps and not is_finite(sample):
            sampler.stop_sweeping()
            return _one_batch(sampler, objective, rng, probes, rtol)
        step = sample - mean
        mean.add_(step, alpha=1 / n)
        scatter.addcmul_(step, sample.sub_(mean))
        if (
            rtol
            and n >= _LEAST_PROBES
            and not scatter.sum() > n * (n - 1) * (rtol * mean.norm()) ** 2
        ):
            break
    return mean + _flat(sampler.exact, objective), scatter.clamp_min_(0) / (n * (n - 1)), n


def _one_pass(
    loss: DataLoss, rng: Stream, probes: int | None, in_all: int, rtol: float | None
) -> tuple[Tensor, Tensor, int, int]:
    """The diagonal, its standard errors, and the numbers of probes and of batches."""
    objective, ranks, used = loss.objective, loss.objective.group, []
    value, variance = _flat([], objective), _flat([], objective)

    def visit(index: int, batch: Any, build: Build) -> float:
        sampler = Sampler(build(batch), entrywise=True)
        most = probes or max(_LEAST_PROBES, in_all // (loss.batches.length or 2 * index + 1))
        mean, spread, n = _one_batch(sampler, objective, rng, most, rtol)
        value.add_(mean, alpha=sampler.weight)
        variance.add_(spread, alpha=sampler.weight**2)
        used.append(n)
        return sampler.weight

    scale = loss.one_pass("diagonal", visit)
    value, stderr = ranks.sum(value) * scale, ranks.sum(variance).sqrt() * scale
    if not (is_finite(value) and is_finite(stderr)):
        raise ValueError(NOT_FINITE)
    return value, stderr, sum(ranks.gather(sum(used))), sum(ranks.gather(len(used)))


@undoing
def hessian_diagonal(
    model: nn.Module,
    data: Any,
    criterion: Criterion | None = None,
    *,
    batch_loss: BatchLoss | None = None,
    params: Any = None,
    eval_mode: bool = True,
    rtol: float | None = None,
    seed: Seed = None,
    probes: int | None = None,
    max_probes: int = 20_000,
    curvature: Literal["hessian", "gauss_newton", "empirical_fisher"] = "hessian",
    reduction: Literal["mean", "sum"] | None = None,
    group: Any = None,
    progress: bool | None = None,
) -> DiagonalEstimate:
    """The diagonal of the Hessian of a model's loss, with a standard error for each entry.

    It uses the unbiased probes of `hessian_trace` entry by entry (Bekas, Kokiopoulou and Saad,
    2007). The model, its gradients and its buffers are left as they were.

    Args:
        model: Any module, also compiled or wrapped in DDP.
        data: One batch or an iterable of batches. The loss is that of all of them as one batch.
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. By default a batch is a dict or a dataclass, and the model
            returns a loss or an object with ``.loss``.
        batch_loss: ``batch_loss(model, batch)`` returns the loss, for all other cases.
            Default: none.
        params: Parameters, submodules, or names and patterns such as ``"q_proj"`` and
            ``"*.bias"``. The default is all that require grad.
        eval_mode: Run every module in evaluation mode, which is the default. With ``False`` each
            keeps its mode, and ``seed`` fixes the dropout masks.
        rtol: Stop once the norm of the standard errors is at most this share of the diagonal's.
            By default the work is fixed: see ``probes``.
        seed: An int repeats exactly. The default is drawn from the global generator.
        probes: The probes for each batch, at least 2. By default, unless ``rtol`` is given, 256 are
            spread over the batches, at least 8 for each.
        max_probes: With ``rtol``, the cap on the probes of one pass, summed over its batches:
            20,000 by default. Missing the tolerance sets ``converged=False`` and warns.
        curvature: ``"hessian"``, the default, ``"gauss_newton"`` or ``"empirical_fisher"``.
        reduction: How batches add up: ``"mean"`` weighs each by its examples, and ``"sum"`` adds
            them. By default that is established from the loss, with its padding and class weights.
        group: A process group, whose ranks each pass their own data and all get the same answer.
            The default is a DDP model's group; ``False`` keeps to this process.
        progress: Show a bar; by default on a terminal, after two seconds.

    Returns:
        A `DiagonalEstimate`. Its ``value`` and ``stderr`` follow ``parameters_to_vector``, and
        ``per_parameter`` has the same entries in each parameter's shape.

    Examples:
        >>> import torch
        >>> import torch_randnla as rla
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> x, y = torch.eye(3), torch.zeros(3, 1)
        >>> criterion = torch.nn.MSELoss(reduction="sum")
        >>> diagonal = rla.hessian_diagonal(model, (x, y), criterion, probes=4, seed=0)
        >>> diagonal.per_parameter["weight"].round(decimals=3)
        tensor([[2., 2., 2.]])
    """
    check_choice("curvature", curvature, CURVATURES)
    check_int("max_probes", max_probes, 2)
    if probes is not None:
        probes, rtol = check_int("probes", probes, 2), None
    if rtol is not None:
        rtol = check_real("rtol", rtol, strict=True)
    objective = Objective(model, criterion, batch_loss, params, eval_mode, group)
    if objective.sharded:
        raise ValueError(
            "hessian_diagonal does not support a model under fully_shard. "
            "Use diagonal(Hessian(...)), or DDP."
        )
    ranks, root = objective.group, resolve_seed(seed)
    with ranks.agree():
        batches = Batches(data)
    rng = SignPool(counter.derive_key(root, -1 - ranks.rank))
    in_all = max_probes if rtol else _DEFAULT_PROBES_IN_ALL

    with objective.active(), seeded(root):
        loss = DataLoss(objective, batches, curvature, reduction, root, progress)
        once = any(ranks.gather(batches.once))
        # The batches' errors partly cancel, but so may their diagonals: aim in between.
        aim = rtol and 0.8 * rtol * (batches.length or 1) ** 0.25
        one_pass = functools.partial(_one_pass, loss, rng, probes, in_all)
        value, stderr, used, count = loss.settled(lambda: one_pass(aim))
        excess = float(stderr.norm() / value.norm()) / rtol if rtol else 0.0
        if aim and excess > 1 and not once and used < max_probes / 2:
            value, stderr, used, count = loss.settled(lambda: one_pass(0.8 * aim / excess))
    converged = rtol is None or bool(stderr.norm() <= rtol * value.norm())
    if not converged:
        warn_unconverged(
            f"The diagonal's relative error is {float(stderr.norm() / value.norm()):.2g}, short of "
            f"rtol={rtol:g}. Raise max_probes={max_probes}, or pass probes=."
        )

    def shaped(flat: Tensor) -> dict[str, Tensor]:
        parts = flat.split([p.numel() for p in objective.params])
        named = zip(objective.named.items(), parts, strict=True)
        return {name: x.view(p.shape) for (name, p), x in named}

    return DiagonalEstimate(
        value,
        stderr,
        math.ceil(used / count),
        converged,
        dof=used - count,
        per_parameter=shaped(value),
        per_parameter_stderr=shaped(stderr),
        reduction=loss.reduction.name,
        derivatives=dict(objective.derivatives),
    )
