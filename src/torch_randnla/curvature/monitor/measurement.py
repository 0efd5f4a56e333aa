"""One step's data and graphs, which all the quantities that are measured on them share."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import isolate, unwrap, without_hooks
from torch_randnla.autograd.products import GaussNewtonProduct, HessianProduct
from torch_randnla.core.checks import is_finite
from torch_randnla.core.generators import seeded
from torch_randnla.core.group import Group
from torch_randnla.core.threads import claim
from torch_randnla.core.undo import set_grad_mode, set_until_exit, undoing
from torch_randnla.curvature.batches import Batches, copy_to, example_counts, take, tensors_of
from torch_randnla.curvature.estimator.one_pass import Observer
from torch_randnla.curvature.estimator.run import MAX_PROBES, trace_run
from torch_randnla.curvature.examples import count_along
from torch_randnla.curvature.model_call import Criterion
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.operators import EmpiricalFisher, GaussNewton, Hessian
from torch_randnla.curvature.passes import Build, DataLoss
from torch_randnla.curvature.reduction import Reduction
from torch_randnla.curvature.results import TraceEstimate
from torch_randnla.curvature.split import HessianSplit
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import as_operator

_OPERATORS = {"hessian": Hessian, "gauss_newton": GaussNewton, "empirical_fisher": EmpiricalFisher}

UserFunction = Callable[[Any, Any], Any]


def rereadable(data: Any) -> Any:
    if not (batches := Batches(data)).once:
        return data
    batches.keep()
    return batches


class _Pieces:
    """The same examples in batches of at most ``limit``."""

    def __init__(self, data: Any, limit: int, axis: int) -> None:
        self.data, self.limit, self.axis = data, limit, axis

    def __iter__(self) -> Iterator[Any]:
        for batch in Batches(self.data):
            count = count_along(batch, self.axis)
            if count <= self.limit:
                yield batch
                continue
            for examples in torch.arange(count).tensor_split(math.ceil(count / self.limit)):
                yield take(batch, examples, self.axis)


@dataclass(frozen=True)
class Setup:
    """The model and its loss. ``options`` are the keyword arguments of `Objective`."""

    model: nn.Module
    criterion: Criterion | None
    options: dict[str, Any]
    curvature: str
    reduction: Any


class Measurement:
    """The curvature of one step.

    The graph of a single batch is built once. Several batches are run again for each quantity,
    because all their graphs together may not fit where one training step's does.

    Args:
        seed: The seed of the probes.
        draw_seed: The seed of the model's own draws, and of the order of the data.
        share: Whether to keep the trace's graph for other quantities.

    Attributes:
        axis: The axis of a batch's examples, once `can_cut` has found it.
    """

    def __init__(self, setup: Setup, data: Any, seed: int, draw_seed: int, share: bool) -> None:
        self.setup, self.seed, self.draw_seed, self._share = setup, seed, draw_seed, share
        self._source, self._limit, self.axis = data, 0, 0
        self._splits: dict[str, HessianSplit] = {}
        self._matrix: LinearOperator | None = None

    @functools.cached_property
    def objective(self) -> Objective:
        return Objective(self.setup.model, self.setup.criterion, **self.setup.options)

    @property
    def group(self) -> Group:
        """The ranks that measure together, even if the objective could not be made."""
        if "objective" in vars(self):
            return self.objective.group
        given = self.setup.options["group"]
        return Group(unwrap(self.setup.model)[1] if given is None else given or None)

    @functools.cached_property
    def _whole(self) -> Any:
        if self._source is None:
            raise ValueError("Pass the batch to step(), or data= to the monitor.")
        return rereadable(self._source)

    @property
    def data(self) -> Any:
        return _Pieces(self._whole, self._limit, self.axis) if self._limit else self._whole

    def cut(self, limit: int | None) -> None:
        """From now on take at most ``limit`` examples at a time, or with None whole batches."""
        if (limit or 0) != self._limit:
            self._limit = limit or 0
            self.release()
            if limit and not self.objective.sharded:
                self.can_cut()

    def can_cut(self) -> bool:
        """Whether the parts of a batch add up to it. This also finds the axis of its examples."""
        with self.objective.active(), seeded(self.draw_seed):
            loss = self._loss(self._whole, "hessian")
            with self.group.agree():
                cuttable = all(map(loss.reduction.can_cut, loss.batches.peek(1)))
        self.axis = loss.reduction.axis
        return all(self.group.gather(cuttable))

    def _loss(self, data: Any, curvature: str) -> DataLoss:
        settings = curvature, self.setup.reduction, self.draw_seed, False
        return DataLoss(self.objective, Batches(data), *settings)

    def release(self) -> None:
        """Free the graphs."""
        self._splits, self._matrix = {}, None

    def _known_batches(self) -> list[Any]:
        """The batches if they are in memory, and else the first one. It never raises."""
        with contextlib.suppress(Exception), seeded(self.draw_seed):
            batches = Batches(self._whole)
            return list(batches) if isinstance(batches.data, list | tuple) else batches.peek(1)
        return []

    def largest_batch(self) -> int:
        """The most examples that any rank now takes at a time. This is a collective."""
        own = max((count_along(batch, self.axis) for batch in self._known_batches()), default=0)
        most = max(self.group.gather(own))
        return min(most, self._limit or most)

    def has_overflowed(self) -> bool:
        """Whether the weights hold NaN or Inf, or the data NaN. A mask may well hold Inf."""
        with contextlib.suppress(Exception):
            weights = (p for p in self.setup.model.parameters() if type(p) is nn.Parameter)
            data = tensors_of(self._known_batches())
            return not all(map(is_finite, weights)) or any(bool(x.isnan().any()) for x in data)
        return False

    @property
    def _is_single(self) -> bool:
        """Whether this rank has one batch, whose graph can be kept."""
        data = Batches(self.data).data
        return isinstance(data, list | tuple) and len(data) == 1 and not self.objective.sharded

    def trace(
        self, curvature: str, rtol: float | None, probes: int | None, sample: Batches | None = None
    ) -> TraceEstimate:
        """The trace of the data, or from a ``sample`` that of the population."""

        def keep(split: HessianSplit) -> None:
            # The graph of a part of the batch is of no use to the other quantities.
            if split.counts[:1] == example_counts(Batches(self.data).peek(1)[0])[:1]:
                self._splits[curvature] = split

        with trace_run(
            self.objective,
            self.data if sample is None else sample,
            curvature,
            self.setup.reduction,
            self.seed,
            False,
            rtol is None and probes is None,
            draw_seed=self.draw_seed,
            observe=keep if self._share and self._is_single else None,
            population=sample is not None,
        ) as run:
            if rtol and not probes:
                return run.to_tolerance(rtol, 0.0, MAX_PROBES)
            return run.with_probes(probes or 2)

    def graph_of(self, batch: Any) -> HessianSplit:
        """That of one batch by itself, without a word to other ranks."""
        options: dict[str, Any] = {**self.setup.options, "group": False}
        alone = Objective(self.setup.model, self.setup.criterion, **options)
        reduction = Reduction(alone, Batches(batch), "mean")
        return HessianSplit(alone, reduction, self.draw_seed, "hessian", batch)

    def each_graph(self, curvature: str, begin: Callable[[], Observer]) -> None:
        """Show the graph of each of this rank's batches to the function that ``begin`` returns.

        The pass begins again if a batch shows that the earlier ones were weighed wrongly.
        """
        single = self._is_single

        def step(visit: Observer, index: int, batch: Any, build: Build) -> float:
            split = self._splits.get(curvature) or build(batch)
            if single:
                self._splits[curvature] = split
            if split.weight:
                visit(split)
            return split.weight

        with self.objective.active(), seeded(self.draw_seed):
            loss = self._loss(self.data, curvature)
            loss.settled(lambda: loss.one_pass("monitor", functools.partial(step, begin())))

    def matrix(self) -> LinearOperator:
        """The curvature matrix, whose products all the eigenvalues share."""
        if self._matrix is None:
            alone = self.objective.group.size == 1 and self._is_single
            self._matrix = self._matrix_of_one_batch() if alone else self._matrix_of_all_batches()
        return self._matrix

    def _matrix_of_all_batches(self) -> LinearOperator:
        self.release()
        setup = self.setup
        room: dict[str, Any] = {"max_memory": 0} if self._limit else {}
        return _OPERATORS[setup.curvature](
            setup.model,
            self.data,
            setup.criterion,
            seed=self.draw_seed,
            reduction=setup.reduction,
            progress=False,
            **room,
            **setup.options,
        )

    def _matrix_of_one_batch(self) -> LinearOperator:
        objective, curvature = self.objective, self.setup.curvature
        self.each_graph(curvature, lambda: lambda split: None)
        split = self._splits[curvature]
        product: HessianProduct | GaussNewtonProduct
        with objective.active():
            if curvature == "hessian":
                product = HessianProduct(split.graph)
            else:
                product = GaussNewtonProduct(split.graph, split.loss_hessians)
        params = objective.params

        def multiply(X: Tensor) -> Tensor:
            with objective.active():
                rows = (product(unflatten(x, params)) for x in X.T)
                return torch.stack([flatten(row, params, X) for row in rows]).T

        size = sum(p.numel() for p in params)
        return as_operator(multiply, (size, size), None, True, objective.dtype, objective.device)

    def mean_of(self, function: UserFunction) -> float:
        """The mean of ``function(model, batch)`` over all ranks' batches, weighted by examples.

        The function may do with the model what a training step does, short of changing weights.
        """
        objective, total, count = self.objective, 0.0, 0
        devices = {p.device for p in objective.model.parameters()}
        with objective.group.agree(), seeded(self.draw_seed, devices):
            for batch in [None] if self._source is None else Batches(self.data):
                if examples := example_counts(batch)[0]:
                    total += examples * _call_in_isolation(function, objective, batch)
                    count += examples
        totals, counts = zip(*objective.group.gather((total, count)), strict=True)
        return sum(totals) / sum(counts)


@undoing
def _call_in_isolation(function: UserFunction, objective: Objective, batch: Any) -> float:
    """Run it on copies of the batch, the buffers and the gradients, with no gradient's hooks."""
    modules, params = list(objective.model.modules()), list(objective.model.parameters())
    claim(modules)
    set_grad_mode(True)
    for p in params:
        set_until_exit(p, "grad", None if p.grad is None else p.grad.clone())
    isolate(modules, objective.eval_mode, {}, False)
    with without_hooks(params), without_hooks(params, after_accumulation=True):
        result = function(objective.model, copy_to(batch, objective.device, False, False))
    try:
        return float(result.detach() if isinstance(result, Tensor) else result)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"A function in track= must return one number, but returned a {type(result).__name__} "
            "that is not one."
        ) from error


def unflatten(vector: Tensor, params: Iterable[Tensor]) -> list[Tensor]:
    """A vector as one tensor in the shape of each parameter."""
    shapes = [p.shape for p in params]
    parts = vector.split([shape.numel() for shape in shapes])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def flatten(parts: Iterable[Tensor | None], params: Iterable[Tensor], like: Tensor) -> Tensor:
    """The inverse of `unflatten`, in the dtype and on the device of ``like``. None is zeros."""
    pairs = zip(parts, params, strict=True)
    return torch.cat(
        [
            like.new_zeros(p.numel()) if x is None else x.to_dense().reshape(-1).to(like)
            for x, p in pairs
        ]
    )
