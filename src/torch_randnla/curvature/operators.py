"""The curvature matrices of a model's loss, as linear operators."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import seeded
from torch_randnla.autograd.products import GaussNewtonProduct, HessianProduct, Vector
from torch_randnla.core.checks import check_real, is_finite
from torch_randnla.core.iterating import current_iteration
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.undo import undoing
from torch_randnla.curvature.batches import Batches, size_in_bytes
from torch_randnla.curvature.differences import Differences
from torch_randnla.curvature.model_operator import (
    CHANGED,
    OPERATION_OVERHEAD,
    ModelOperator,
    WeightWatch,
    freeze,
)
from torch_randnla.curvature.objective import BatchLoss, Criterion, Objective
from torch_randnla.curvature.passes import Build, DataLoss
from torch_randnla.curvature.reduction import Refuted, RuleCache
from torch_randnla.curvature.split import NOT_FINITE

_Product = Callable[[Vector], list[Tensor | None]]


class _Multiply(torch.autograd.Function):
    """A symmetric product is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, operator: "_Curvature") -> Tensor:
        ctx.operator = operator
        return operator._one_pass(X.detach())

    @staticmethod
    def backward(ctx: Any, Y: Tensor) -> tuple[Tensor, None]:
        return ctx.operator @ Y, None


class _Curvature(ModelOperator):
    _curvature: ClassVar[str]

    @undoing
    def __init__(
        self,
        model: nn.Module,
        data: Any,
        criterion: Criterion | None = None,
        *,
        batch_loss: BatchLoss | None = None,
        params: Any = None,
        eval_mode: bool = True,
        seed: Seed = None,
        reduction: Literal["mean", "sum"] | RuleCache | None = None,
        max_memory: float = 2**30,
        group: Any = None,
        progress: bool | None = None,
    ) -> None:
        self._objective = objective = Objective(
            model, criterion, batch_loss, params, eval_mode, group
        )
        self._room = check_real("max_memory", max_memory)
        self._seed = resolve_seed(seed)
        super().__init__(objective)
        self._differences = None
        if objective.sharded:
            self._differences = Differences(objective, data, self._curvature, reduction, self._seed)
            return
        with objective.active(), seeded(self._seed):
            with objective.group.agree():
                self._batches = Batches(data)
                self._room = freeze(self._batches, self._room)
            settings = self._curvature, reduction, self._seed, progress
            self._loss = DataLoss(objective, self._batches, *settings)
            self._batches.rewind()
        self._watch = WeightWatch(objective)
        self._forget()

    def _forget(self) -> None:
        self._kept: dict[int, tuple[_Product, float]] = {}
        self._losses: dict[int, float] = {}
        self._kept_bytes = self._length = 0

    @property
    def derivatives(self) -> dict[str, str]:
        """How the products so far supplied each second derivative that PyTorch lacks."""
        return dict(self._objective.derivatives)

    @property
    def reduction(self) -> str:
        """How the batches' losses are added up, as in `TraceEstimate`. Read it after a product."""
        return (self._differences or self._loss.reduction).name

    def _product(self, index: int, batch: Any, build: Build) -> tuple[_Product, float]:
        """A batch's product and weight, which are kept if there is room."""
        if index in self._kept:
            return self._kept[index]
        local = build(batch, split=False)
        loss = local.loss if local.weight and math.isfinite(local.loss) else 0.0
        expected = self._losses.get(index, math.nan if self._length else loss)
        if not math.isclose(loss, expected, rel_tol=1e-5, abs_tol=1e-12):
            raise RuntimeError(CHANGED)
        self._losses[index] = loss
        product: _Product
        if self._curvature == "hessian":
            product = HessianProduct(local.graph)
        else:
            product = GaussNewtonProduct(local.graph, local.loss_hessians)
        # The gradient's graph is about as large as the loss's, and ends in a whole gradient.
        size = 2 * local.graph.bytes() + self.shape[0] * self.dtype.itemsize
        size += size_in_bytes(batch) + OPERATION_OVERHEAD * len(local.graph.ops)
        if self._kept_bytes + size <= self._room:
            self._kept[index] = product, local.weight
            self._kept_bytes += size
        return product, local.weight

    def _check_vectors(self, X: Tensor) -> None:
        group = self._objective.group
        with group.agree():
            if not is_finite(X):
                raise ValueError("The vectors contain NaN or Inf.")
        if group.size == 1:
            return
        sample = X[:: 1 + len(X) // 4096].cpu().double()
        mark = sample.T @ torch.arange(1.0, len(sample) + 1, device="cpu").double().sin()
        first, *others = group.gather(mark)
        if not all(
            x.shape == first.shape and (x - first).norm() <= 1e-4 * x.norm() for x in others
        ):
            raise ValueError(
                "The ranks passed different vectors to one operator. Give the call that multiplies "
                "by it the same int seed= on every rank."
            )

    def _sum_products(self, rows: Tensor) -> tuple[Tensor, float, int]:
        """This rank's weighted products with each row, their scale, and the number of batches."""
        out = torch.zeros(rows.shape, dtype=self.dtype, device=self.device)
        vectors, results, visited = self._shaped(rows.contiguous()), self._shaped(out), []

        def visit(index: int, batch: Any, build: Build) -> float:
            product, weight = self._product(index, batch, build)
            for v, result in zip(vectors, results, strict=True):
                for part, y in zip(result, product(v), strict=True):
                    if y is not None:
                        part.add_(y.to(self.device), alpha=weight)
            visited.append(index)
            return weight

        try:
            with seeded(self._seed):
                scale = self._loss.one_pass(type(self).__name__, visit)
        except Refuted:
            # The kept graphs have the old weights in them.
            self._forget()
            raise
        return out, scale, len(visited)

    def _is_later_step(self) -> bool:
        """Whether an iteration on a GPU has had its one checked product already."""
        previous, self._iteration = self._iteration, current_iteration()
        alone = self.device.type != "cpu" and self._objective.group.size == 1
        return alone and previous is not None and previous is self._iteration

    @undoing
    def _one_pass(self, X: Tensor) -> Tensor:
        checking = not self._is_later_step()
        if checking:
            self._check_vectors(X)
        if self._differences is not None:
            products = self._differences.multiply(self._shaped(X.T.contiguous()))
            return torch.stack([torch.cat([x.flatten() for x in y]) for y in products], dim=1)
        objective = self._objective
        with objective.active():
            with objective.group.agree():
                if checking and self._watch.changed():
                    self._forget()
            rows = X.T.clone() if X.is_inference() else X.T
            out, scale, visited = self._loss.settled(lambda: self._sum_products(rows))
        with objective.group.agree():
            if self._length not in (0, visited):
                raise RuntimeError(CHANGED)
        self._length = visited
        out = objective.group.sum(out).mul_(scale)
        if checking and not is_finite(out):
            raise ValueError(NOT_FINITE)
        return out.T

    def _matmat(self, X: Tensor) -> Tensor:
        X = X.to(self.device)
        return _Multiply.apply(X, self) if X.requires_grad else self._one_pass(X)


class Hessian(_Curvature):
    """The Hessian of a model's loss on all the data, at the model's current weights.

    It is a symmetric `LinearOperator`, whose vectors follow ``parameters_to_vector``. ``H @ V``
    takes one pass over the data for all the columns of V, and differentiates the gradient
    (Pearlmutter, 1994). It is differentiable in V, and not in the weights. The model, its
    gradients and its buffers are left as they were.

    Args:
        model: Any module, also compiled, wrapped in DDP or sharded by ``fully_shard``.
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
        seed: Fixes the model's random draws, and the shuffling and augmentation of a DataLoader.
            The default is drawn from the global generator.
        reduction: How batches add up: ``"mean"`` weighs each by its examples, and ``"sum"`` adds
            them. By default that is established from the loss, with its padding and class weights.
        max_memory: The bytes that may be kept between products, 1 GiB by default: first a copy of
            the batches, then their graphs. Batches that do not fit are run again for each product.
        group: A process group, whose ranks each pass their own data and all get the same answer.
            The default is a DDP model's group; ``False`` keeps to this process.
        progress: Show a bar; by default on a terminal, after two seconds.

    Examples:
        >>> import torch
        >>> import torch_randnla as rla
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> x, y = torch.eye(3), torch.zeros(3, 1)
        >>> H = rla.Hessian(model, (x, y), torch.nn.MSELoss(reduction="sum"))
        >>> H @ torch.tensor([1.0, 2.0, 3.0])
        tensor([2., 4., 6.])
    """

    _curvature = "hessian"


class GaussNewton(_Curvature):
    """The generalized Gauss-Newton matrix J'ΛJ (Schraudolph, 2002), used like `Hessian`.

    J is the Jacobian of the model's outputs, and Λ the Hessian of the criterion in them. It is
    positive semidefinite for a convex criterion. For a model that computes its own loss, the
    outputs are the input of the loss's last nonlinear step if that is a softmax or elementwise,
    and otherwise those of the last layers. Penalties on the weights are left out.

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
        seed: Fixes the model's random draws, and the shuffling and augmentation of a DataLoader.
            The default is drawn from the global generator.
        reduction: How batches add up: ``"mean"`` weighs each by its examples, and ``"sum"`` adds
            them. By default that is established from the loss, with its padding and class weights.
        max_memory: The bytes that may be kept between products, 1 GiB by default: first a copy of
            the batches, then their graphs. Batches that do not fit are run again for each product.
        group: A process group, whose ranks each pass their own data and all get the same answer.
            The default is a DDP model's group; ``False`` keeps to this process.
        progress: Show a bar; by default on a terminal, after two seconds.

    Examples:
        >>> import torch
        >>> import torch_randnla as rla
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> x, y = torch.eye(3), torch.zeros(3, 1)
        >>> G = rla.GaussNewton(model, (x, y), torch.nn.MSELoss(reduction="sum"))
        >>> G.to_dense().diagonal()
        tensor([2., 2., 2.])
    """

    _curvature = "gauss_newton"


class EmpiricalFisher(_Curvature):
    """The mean of g_i g_i' over the examples' loss gradients g_i, used like `Hessian`.

    For a loss that sums, it is the sum. An example is a row of the batch, with all its tokens.
    Under class weights or padding, the examples' losses are scaled so that their mean is the loss
    of all the data. Kunstner, Balles and Hennig (2019) show how it differs from the Fisher matrix,
    which for the usual losses is `GaussNewton`.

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
        seed: Fixes the model's random draws, and the shuffling and augmentation of a DataLoader.
            The default is drawn from the global generator.
        reduction: How batches add up: ``"mean"`` weighs each by its examples, and ``"sum"`` adds
            them. By default that is established from the loss, with its padding and class weights.
        max_memory: The bytes that may be kept between products, 1 GiB by default: first a copy of
            the batches, then their graphs. Batches that do not fit are run again for each product.
        group: A process group, whose ranks each pass their own data and all get the same answer.
            The default is a DDP model's group; ``False`` keeps to this process.
        progress: Show a bar; by default on a terminal, after two seconds.

    Examples:
        >>> import torch
        >>> import torch_randnla as rla
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> x, y = torch.eye(3), torch.zeros(3, 1)
        >>> _ = torch.nn.init.ones_(model.weight)
        >>> F = rla.EmpiricalFisher(model, (x, y), torch.nn.MSELoss(reduction="sum"))
        >>> F.to_dense().diagonal()
        tensor([4., 4., 4.])
    """

    _curvature = "empirical_fisher"
