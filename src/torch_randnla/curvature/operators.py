"""The curvature matrices of a model's loss, as linear operators."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import seeded
from torch_randnla.autograd.products import GaussNewtonProduct, HessianProduct, Vector
from torch_randnla.compat import version_of
from torch_randnla.core.checks import check_real, is_finite
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.curvature.batches import Batches, map_tensors, size_in_bytes
from torch_randnla.curvature.differences import Differences
from torch_randnla.curvature.objective import BatchLoss, Criterion, Objective
from torch_randnla.curvature.passes import Build, DataLoss
from torch_randnla.curvature.split import NOT_FINITE
from torch_randnla.operators.base import LinearOperator

_Product = Callable[[Vector], list[Tensor | None]]

_CHANGED = (
    "The data or the model changed between two passes, so the products would not be those of one "
    "matrix. Pass a list of fixed batches, raise max_memory so that they are kept, or remove "
    "random draws that do not come from torch."
)


class _Multiply(torch.autograd.Function):
    """A symmetric product is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, operator: "_Curvature") -> Tensor:
        ctx.operator = operator
        return operator._one_pass(X.detach())

    @staticmethod
    def backward(ctx: Any, Y: Tensor) -> tuple[Tensor, None]:
        return ctx.operator @ Y, None


class _Curvature(LinearOperator):
    _curvature: ClassVar[str]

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
        reduction: str | None = None,
        max_memory: float = 2**30,
        group: Any = None,
        progress: bool | None = None,
    ) -> None:
        """
        Args:
            model, data, criterion, batch_loss, params, eval_mode, reduction, group: As for
                `hessian_trace`.
            seed: Fixes dropout, and the shuffling and augmentation of a DataLoader.
            max_memory: The bytes that may be kept between products: first a copy of the batches,
                then their graphs. Batches that do not fit are read and run again for each block.
            progress: Show a bar; by default on a terminal, after two seconds.
        """
        self._objective = objective = Objective(
            model, criterion, batch_loss, params, eval_mode, group
        )
        self._room = check_real("max_memory", max_memory)
        self._seed = resolve_seed(seed)
        self._sizes = [p.numel() for p in objective.params]
        device = objective.params[0].device
        super().__init__((sum(self._sizes),) * 2, objective.dtype, device, hermitian=True)
        self._differences = None
        if objective.sharded:
            self._differences = Differences(objective, data, self._curvature, reduction, self._seed)
            return
        with objective.active(), seeded(self._seed):
            with objective.group.agree():
                self._batches = Batches(data)
                self._freeze()
            settings = self._curvature, reduction, self._seed, progress
            self._loss = DataLoss(objective, self._batches, *settings)
            self._batches.rewind()
        self._weights_seen: Tensor | None = None
        self._versions: list[int] = []
        self._kept: dict[int, tuple[_Product, float]] = {}
        self._losses: dict[int, float] = {}
        self._kept_bytes = self._length = 0

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The parameters by name, in the order of a vector's entries."""
        return dict(self._objective.named)

    @property
    def derivatives(self) -> dict[str, str]:
        """How the products so far supplied each second derivative that PyTorch lacks."""
        return dict(self._objective.derivatives)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """A vector as one tensor for each parameter."""
        if vector.shape != self.shape[:1]:
            raise ValueError(f"vector must have shape {self.shape[:1]}, but has {vector.shape}.")
        parts = zip(self.parameters.items(), vector.split(self._sizes), strict=True)
        return {name: part.reshape(p.shape) for (name, p), part in parts}

    def _freeze(self) -> None:
        batches = self._batches
        if isinstance(batches.data, list | tuple):
            batches.data = list(batches.data)
            return
        copies, size = [], 0
        for batch in batches:
            size += size_in_bytes(batch)
            if size > self._room and batches.once:
                raise ValueError(
                    f"data can be read only once and is larger than max_memory={self._room:.3g} "
                    "bytes. Raise max_memory, or pass a DataLoader."
                )
            if size > self._room:
                return
            copies.append(map_tensors(Tensor.clone, batch))
        batches.data, batches.length, batches.once = copies, len(copies), False
        self._room -= size

    def _follow_weights(self) -> None:
        """Drop all that was kept if the weights have changed, even through ``.data``."""
        model = self._objective.model
        state = [x.detach().flatten() for x in (*model.parameters(), *model.buffers())]
        sums = [y for x in state if x.is_floating_point() for y in (x.sum(), x.dot(x))]
        seen = torch.stack([y.to(self.device, self.dtype) for y in sums])
        versions = [version_of(p) for p in model.parameters()]
        same = self._weights_seen is not None and torch.equal(
            seen.nan_to_num(), self._weights_seen.nan_to_num()
        )
        if not same or versions != self._versions:
            if self._weights_seen is not None:
                self._objective.refresh()
            self._kept, self._losses, self._kept_bytes, self._length = {}, {}, 0, 0
        self._weights_seen, self._versions = seen, versions

    def _product(self, index: int, batch: Any, build: Build) -> tuple[_Product, float]:
        """A batch's product and weight, which are kept if there is room."""
        if index in self._kept:
            return self._kept[index]
        local = build(batch, split=False)
        loss = local.loss if local.weight else 0.0
        expected = self._losses.get(index, math.nan if self._length else loss)
        if not math.isclose(loss, expected, rel_tol=1e-5, abs_tol=1e-12):
            raise RuntimeError(_CHANGED)
        self._losses[index] = loss
        product: _Product
        if self._curvature == "hessian":
            product = HessianProduct(local.graph)
        else:
            product = GaussNewtonProduct(local.graph, local.loss_hessians)
        # The gradient's graph is about as large as the loss's, and ends in a whole gradient.
        size = 2 * local.graph.bytes() + self.shape[0] * self.dtype.itemsize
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

    def _shaped(self, rows: Tensor) -> list[list[Tensor]]:
        shapes = [p.shape for p in self._objective.params]
        return [list(map(Tensor.view, row.split(self._sizes), shapes)) for row in rows]

    def _one_pass(self, X: Tensor) -> Tensor:
        self._check_vectors(X)
        if self._differences is not None:
            products = self._differences.multiply(self._shaped(X.T.contiguous()))
            return torch.stack([torch.cat([x.flatten() for x in y]) for y in products], dim=1)
        objective, visited = self._objective, []
        with objective.active(), seeded(self._seed):
            with objective.group.agree():
                self._follow_weights()
            rows = X.T.clone() if X.is_inference() else X.T
            out = torch.zeros(rows.shape, dtype=self.dtype, device=self.device)
            vectors, results = self._shaped(rows.contiguous()), self._shaped(out)

            def visit(index: int, batch: Any, build: Build) -> float:
                product, weight = self._product(index, batch, build)
                for v, result in zip(vectors, results, strict=True):
                    for part, y in zip(result, product(v), strict=True):
                        if y is not None:
                            part.add_(y.to(self.device), alpha=weight)
                visited.append(index)
                return weight

            scale = self._loss.one_pass(type(self).__name__, visit)
        with objective.group.agree():
            if self._length not in (0, len(visited)):
                raise RuntimeError(_CHANGED)
        self._length = len(visited)
        out = objective.group.sum(out).mul_(scale)
        if not is_finite(out):
            raise ValueError(NOT_FINITE)
        return out.T

    def _matmat(self, X: Tensor) -> Tensor:
        X = X.to(self.device)
        return _Multiply.apply(X, self) if X.requires_grad else self._one_pass(X)


class Hessian(_Curvature):
    """The Hessian of a model's loss on all the data, at the model's current weights.

    Vectors follow ``torch.nn.utils.parameters_to_vector``. ``H @ V`` takes one pass over the data
    for all the columns of V. It is differentiable in V, and not in the weights.
    """

    _curvature = "hessian"


class GaussNewton(_Curvature):
    """The generalized Gauss-Newton matrix J'ΛJ (Schraudolph, 2002), used like `Hessian`.

    J is the Jacobian of the model's outputs, and Λ the Hessian of the criterion in them. It is
    positive semidefinite for a convex criterion. For a model that computes its own loss, the
    outputs are the input of the loss's last nonlinear step. Penalties on the weights are left out.
    """

    _curvature = "gauss_newton"


class EmpiricalFisher(_Curvature):
    """The mean of g_i g_i' over the examples' loss gradients g_i, used like `Hessian`.

    For a loss that sums, it is the sum. An example is a row of the batch, with all its tokens.
    """

    _curvature = "empirical_fisher"
