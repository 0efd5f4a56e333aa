"""The Jacobian of a model's outputs in its parameters, as a linear operator."""

import contextlib
import functools
import math
from collections.abc import Callable, Generator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from torch_randnla.autograd.graph import graph_of
from torch_randnla.autograd.model_state import seeded
from torch_randnla.autograd.products import JacobianProduct, vjp
from torch_randnla.core.checks import check_finite, check_real
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.undo import undoing
from torch_randnla.curvature.batches import Batches, example_counts, size_in_bytes, tensors_of
from torch_randnla.curvature.model_call import outputs_of_batch
from torch_randnla.curvature.model_operator import (
    CHANGED,
    OPERATION_OVERHEAD,
    ModelOperator,
    WeightWatch,
    freeze,
)
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.split import batch_seed

BatchOutput = Callable[[Any, Any], Any]


def _flattened(outputs: Any, batch: Any) -> Tensor:
    """The outputs as one vector. Several tensors are laid side by side for each example."""
    tensors = [x for x in tensors_of(outputs) if x.is_floating_point() or x.is_complex()]
    if not tensors or any(x.is_complex() for x in tensors):
        raise TypeError(
            f"The outputs must hold real floating-point tensors, but this {type(outputs).__name__} "
            "does not. Pass batch_output=, which returns the tensor to differentiate."
        )
    if len(tensors) == 1:
        return tensors[0].reshape(-1)
    count = example_counts(batch)[0]
    if any(x.shape[:1] != (count,) for x in tensors):
        raise ValueError(
            f"The model returns tensors of shapes {[tuple(x.shape) for x in tensors]}, which do "
            f"not all start with the batch's {count} examples. Pass batch_output= to choose one."
        )
    return torch.cat([x.reshape(count, -1) for x in tensors], 1).reshape(-1)


def _default_outputs(model: nn.Module, batch: Any) -> Any:
    outputs = outputs_of_batch(model, batch)
    # A Transformers model returns its caches and hidden states beside the output proper.
    names = ("logits", "last_hidden_state") if isinstance(outputs, Mapping) else ()
    return next((outputs[name] for name in names if outputs.get(name) is not None), outputs)


class _Linearization:
    """One batch's outputs with their graph."""

    def __init__(self, outputs: Tensor, params: list[Tensor]) -> None:
        self.outputs, self.params = outputs, params

    @functools.cached_property
    def jvp(self) -> JacobianProduct:
        product = JacobianProduct([get_gradient_edge(self.outputs)], self.params)
        if not product.exists:
            raise RuntimeError(
                "J @ v differentiates the model's backward pass, which uses an operation that has "
                "no derivative. Write it in elementary operations, or use only J.T."
            )
        return product


class _Multiply(torch.autograd.Function):
    """The adjoint of a product with J is one with its transpose."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, J: "Jacobian", transposed: bool) -> Tensor:
        ctx.J, ctx.transposed = J, transposed
        return J._one_pass(X.detach(), transposed)

    @staticmethod
    def backward(ctx: Any, Y: Tensor) -> tuple[Tensor, None, None]:
        return (ctx.J if ctx.transposed else ctx.J.T) @ Y, None, None


class Jacobian(ModelOperator):
    """The Jacobian J of a model's outputs on all the data, at the model's current weights.

    Its rows are the outputs, flattened example by example and batch after batch. Its columns follow
    ``torch.nn.utils.parameters_to_vector``. ``J @ J.T`` is the empirical neural tangent kernel
    (Jacot, Gabriel and Hongler, 2018). A product with J or J.T takes one pass over the data for all
    the columns of a block, and is differentiable in that block.

    Args:
        model: Any module, also compiled. Under DDP, each rank has the rows of its own data. So it
            has under ``fully_shard``, where J keeps a whole copy of the weights.
        data: One batch or an iterable of batches. A batch is ``x``, ``(x,)``,
            ``(*inputs, target)`` or a dict of keyword arguments. Of a mapping that the model
            returns, "logits" or "last_hidden_state" is taken if it is there.
        batch_output: ``batch_output(model, batch)`` returns the outputs, for all other cases.
            Default: none.
        params: Parameters, or patterns of their names. The default is all that require grad.
        eval_mode: Run every module in evaluation mode, which is the default.
        seed: Fixes dropout, and the shuffling and augmentation of a DataLoader. By default it is
            drawn once.
        max_memory: The bytes that may be kept between products, 1 GiB by default: first a copy of
            the batches, then their graphs. The other batches are run again for each block.
        progress: Show a bar; by default on a terminal, after two seconds.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> J = rla.Jacobian(torch.nn.Linear(20, 3), torch.randn(8, 20))
        >>> J.shape
        (24, 63)
        >>> rla.eigsh(J @ J.T, 2, seed=0).eigenvalues.shape
        torch.Size([2])
    """

    @undoing
    def __init__(
        self,
        model: nn.Module,
        data: Any,
        *,
        batch_output: BatchOutput | None = None,
        params: Any = None,
        eval_mode: bool = True,
        seed: Seed = None,
        max_memory: float = 2**30,
        progress: bool | None = None,
    ) -> None:
        if batch_output is not None and not callable(batch_output):
            raise TypeError(f"batch_output must be a function, but got {batch_output!r}.")
        # An objective runs the model for a loss, so the outputs leave through this list.
        returned: list[Tensor] = []
        self._returned = returned

        def total(model: nn.Module, batch: Any) -> Tensor:
            returned[:] = [_flattened((batch_output or _default_outputs)(model, batch), batch)]
            return returned[0].sum()

        objective = Objective(model, None, total, params, eval_mode, False, gather=True)
        self._objective = objective
        self._seed, self._progress = resolve_seed(seed), progress
        self._watch = WeightWatch(objective)
        self._forget()
        with objective.active(), seeded(self._seed):
            self._batches = Batches(data)
            self._room = freeze(self._batches, check_real("max_memory", max_memory))
        self._lengths: list[int] | None = None
        with objective.active():
            self._lengths = [len(local.outputs) for local in self._linearizations()]
        if not sum(self._lengths):
            raise ValueError("data holds no examples. If it is a generator, it may be used up.")
        super().__init__(objective, sum(self._lengths))

    def _forget(self) -> None:
        self._kept: dict[int, _Linearization] = {}
        self._marks: dict[int, float] = {}
        self._kept_bytes = 0

    def _linearized(self, index: int, batch: Any) -> _Linearization:
        objective = self._objective
        objective.evaluate(batch, batch_seed(self._seed, 0, index))
        outputs = self._returned.pop()
        if not outputs.requires_grad:
            raise ValueError(
                "The outputs do not depend on the parameters through autograd. Look for detach() "
                "or no_grad in the model."
            )
        # Uneven weights notice examples that have changed places.
        uneven = torch.arange(len(outputs), device=outputs.device).to(objective.dtype).sin() + 2
        mark = float(uneven.dot(outputs.detach().abs().to(objective.dtype)))
        if not math.isfinite(mark):
            raise ValueError("The outputs contain NaN or Inf. Check the data and the weights.")
        lengths = self._lengths
        fits = lengths is None or lengths[index : index + 1] == [len(outputs)]
        if not fits or not math.isclose(mark, self._marks.setdefault(index, mark), rel_tol=1e-5):
            raise RuntimeError(CHANGED)
        local, graph = (
            _Linearization(outputs, objective.params),
            graph_of(outputs, objective.params),
        )
        # The backward pass's graph is about as large, and ends in a whole gradient.
        size = 2 * graph.bytes() + sum(p.nbytes for p in objective.params)
        size += size_in_bytes(batch) + OPERATION_OVERHEAD * len(graph.ops)
        if self._kept_bytes + size <= self._room:
            self._kept[index], self._kept_bytes = local, self._kept_bytes + size
        return local

    def _linearizations(self) -> Generator[_Linearization, None, None]:
        if self._watch.changed():
            self._forget()
        seen, bar = 0, progress_bar(self._progress, "Jacobian", self._batches.length, "batch")
        with seeded(self._seed), bar as advance:
            for seen, batch in enumerate(self._batches, 1):
                yield self._kept.get(seen - 1) or self._linearized(seen - 1, batch)
                advance(1)
        if self._lengths is not None and seen != len(self._lengths):
            raise RuntimeError(CHANGED)

    @undoing
    def _one_pass(self, X: Tensor, transposed: bool) -> Tensor:
        check_finite("The block of vectors", X)
        with self._objective.active(), contextlib.closing(self._linearizations()) as batches:
            given = X.T.clone(memory_format=torch.contiguous_format)
            out = given.new_zeros(len(given), self.shape[transposed])
            by_output, by_parameter = (given, out) if transposed else (out, given)
            vectors, start = self._shaped(by_parameter), 0
            for local in batches:
                rows = by_output[:, start : start + len(local.outputs)]
                start += len(local.outputs)
                for row, vector in zip(rows, vectors, strict=True):
                    if transposed:
                        pairs = zip(vector, vjp([local.outputs], [row], local.params), strict=True)
                    else:
                        pairs = zip([row], local.jvp(vector), strict=True)
                    for part, y in pairs:
                        if y is not None:
                            part.add_(y.to(self.device))
        check_finite("The product", out, "Look for a square root or logarithm taken at zero.")
        return out.T

    def _product(self, X: Tensor, transposed: bool) -> Tensor:
        X = X.to(self.device)
        return (
            _Multiply.apply(X, self, transposed)
            if X.requires_grad
            else self._one_pass(X, transposed)
        )

    def _matmat(self, X: Tensor) -> Tensor:
        return self._product(X, False)

    def _rmatmat(self, Y: Tensor) -> Tensor:
        return self._product(Y, True)
