"""Parameters of one shape, which take their step together as one stack of matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.precision import working_dtype
from torch_randnla.optim.shampoo.axes import Axes, is_dtensor, local_part

State: TypeAlias = dict[str, Any]

# A step needs two temporaries of a batch's size. On a CPU they should stay in the cache, and on an
# accelerator they should be large enough to hide the cost of launching kernels.
_CPU_BATCH_ENTRIES, _DEVICE_BATCH_ENTRIES = 1 << 21, 1 << 26


def in_batches(parameters: Sequence[Tensor]) -> Iterator[Sequence[Tensor]]:
    """Split parameters of one shape. Every rank splits alike, whatever the size of its shards."""
    most = _CPU_BATCH_ENTRIES if parameters[0].is_cpu else _DEVICE_BATCH_ENTRIES
    count = max(1, most // parameters[0].numel())
    return (parameters[start : start + count] for start in range(0, len(parameters), count))


def _local_gradient(parameter: Any) -> Tensor:
    gradient = parameter.grad
    if is_dtensor(gradient):
        return gradient.redistribute(placements=parameter.placements).to_local()
    return gradient if gradient.layout == torch.strided else gradient.to_dense()


@dataclass
class Batch:
    """Its tensors have a leading axis over the local matrices of all its parameters."""

    parameters: Sequence[Tensor]
    states: Sequence[State]
    axes: Axes

    def by_parameter(self, x: Tensor) -> Tensor:
        """A view whose first axis runs over parameters, and whose second over their matrices."""
        return x.unflatten(0, (len(self.parameters), self.axes.stack.length))

    def gradients(self) -> Tensor:
        """A copy of the gradients in the working precision, of shape (matrices, rows, columns)."""
        shape = [axis.length for axis in self.axes]
        parts = [_local_gradient(parameter).reshape(shape) for parameter in self.parameters]
        return torch.cat(parts).to(working_dtype(self.parameters[0].dtype))

    def buffers(self, key: str) -> list[Tensor]:
        """For each parameter, a view of the state that has its shape, to be changed in place."""
        shape = [axis.length for axis in self.axes]
        return [local_part(state[key]).view(shape) for state in self.states]

    def load(self, key: str) -> Tensor:
        """A copy of state that every rank holds in full, with an entry for each matrix."""
        return torch.cat([self.axes.stack.local(state[key], 0) for state in self.states])

    def store(self, key: str, value: Tensor) -> None:
        """The reverse of `load`."""
        whole = self.axes.stack.gather(self.by_parameter(value.contiguous()))
        for state, part in zip(self.states, whole, strict=True):
            state[key] = part

    def descend(self, steps: Tensor, shrinkage: Tensor) -> None:
        """Multiply each matrix by its ``shrinkage`` and subtract its step, rounding only once."""
        parts = self.parameters, self.by_parameter(steps), self.by_parameter(shrinkage)
        for parameter, step, factor in zip(*parts, strict=True):
            weights = local_part(parameter)
            if weights.numel():
                factor = factor.view([-1] + [1] * (weights.ndim - 1) if weights.ndim else [])
                if weights.dtype == step.dtype:
                    weights.mul_(factor).sub_(step.view(weights.shape))
                else:
                    weights.copy_(weights.to(step.dtype) * factor - step.view(weights.shape))
