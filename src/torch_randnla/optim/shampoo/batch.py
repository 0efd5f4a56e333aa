"""Parameters of one shape, which take their step together as one stack of matrices."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_randnla.compat import foreach_add_
from torch_randnla.core.precision import working_dtype
from torch_randnla.operators.shards import is_dtensor, local_part
from torch_randnla.optim.shampoo.axes import Axes, axes_of

State: TypeAlias = dict[str, Any]

# These entries of a state have the parameter's shape, and are sharded like it. All other tensors
# have a leading axis over the parameter's matrices, and every rank holds them in full.
_MOMENTS = ("momentum", "exp_avg", "exp_avg_sq")
# A step needs two temporaries of a batch's size. On a CPU they should stay in the cache, and on an
# accelerator they should be large enough to hide the cost of launching kernels.
_CPU_BATCH_ENTRIES, _DEVICE_BATCH_ENTRIES = 1 << 21, 1 << 26
# Up to these lengths, padding a vector with zeros costs less than a batch for each shape does.
_PADDED_LENGTHS = (512, 4096)


def in_batches(parameters: Sequence[Tensor]) -> Iterator[Sequence[Tensor]]:
    """Split parameters of one shape. Every rank splits alike, whatever the size of its shards."""
    most = _CPU_BATCH_ENTRIES if parameters[0].is_cpu else _DEVICE_BATCH_ENTRIES
    count = max(1, most // parameters[0].numel())
    return (parameters[start : start + count] for start in range(0, len(parameters), count))


def _local_gradient(parameter: Any) -> Tensor:
    gradient = parameter.grad
    if gradient is None:
        return torch.zeros_like(local_part(parameter))
    if is_dtensor(gradient):
        return gradient.redistribute(placements=parameter.placements).to_local()
    return gradient if gradient.layout == torch.strided else gradient.to_dense()


def _sharded_like(old: Any, part: Tensor) -> Tensor:
    if not is_dtensor(old):
        return part
    layout = {"shape": old.shape, "stride": old.stride()}
    return type(old).from_local(part, old.device_mesh, old.placements, **layout)


class Batch:
    """It gathers each entry of its parameters' states in one tensor, and leaves them views of it.

    So the number of operations in a step does not grow with the number of layers, while the states
    keep the form that checkpoints expect. Tensors that go in and out have a leading axis over the
    matrices that this process holds.
    """

    def __init__(self, parameters: Sequence[Tensor], states: Sequence[State], axes: Axes) -> None:
        self.parameters, self.states, self.axes = parameters, states, axes
        self.dtype = working_dtype(parameters[0].dtype)
        self.shape = (len(parameters) * axes.stack.length, axes.rows.length, axes.columns.length)
        self._entries = {key: self._gathered(key) for key in states[0] if key != "step"}
        self._views = [{key: state[key] for key in self._entries} for state in states]

    def _stacked(self, parts: Sequence[Tensor]) -> Tensor:
        """A copy of tensors that are shaped like the local parameters, as one of ``shape``."""
        return torch.stack(list(parts)).contiguous().view(self.shape)

    def _unstacked(self, stacked: Tensor) -> Sequence[Tensor]:
        """The inverse of `_stacked`, as views."""
        return stacked.view(len(self.parameters), *local_part(self.parameters[0]).shape).unbind()

    def _gathered(self, key: str) -> Tensor:
        parts = [local_part(state[key]) for state in self.states]
        if key in _MOMENTS:
            views = self._unstacked(entry := self._stacked(parts))
        else:
            views = (entry := torch.cat(parts).contiguous()).split(len(parts[0]))
        for state, view in zip(self.states, views, strict=True):
            state[key] = _sharded_like(state[key], view)
        return entry

    def owns(self, states: Mapping[Tensor, State]) -> bool:
        """Whether the optimizer's states are still those views, and nobody has replaced any."""
        return all(
            states.get(parameter) is state and all(state.get(k) is v for k, v in views.items())
            for parameter, state, views in zip(
                self.parameters, self.states, self._views, strict=True
            )
        )

    def __getitem__(self, key: str) -> Tensor:
        """An entry of the state. Only the moments may be changed in place."""
        entry = self._entries[key]
        if key in _MOMENTS or not self.axes.stack.groups:
            return entry
        return self.axes.stack.local(entry.unflatten(0, (len(self.parameters), -1))).flatten(0, 1)

    def __setitem__(self, key: str, value: Tensor) -> None:
        if self.axes.stack.groups:
            value = value.unflatten(0, (len(self.parameters), self.axes.stack.length))
            value = self.axes.stack.gather(value).flatten(0, 1)
        self._entries[key].copy_(value)

    def gradients(self) -> Tensor:
        """A copy of the gradients in the working precision. Missing ones are zero."""
        return self._stacked([_local_gradient(p) for p in self.parameters]).to(self.dtype)

    def among_present(self, mask: Tensor) -> Tensor:
        """A copy of the mask that is false for the matrices that have no gradient."""
        mask, count = mask.clone(), self.axes.stack.length
        for index, parameter in enumerate(self.parameters):
            if parameter.grad is None:
                mask[index * count : (index + 1) * count].fill_(False)
        return mask

    def descend_(self, steps: Tensor, decay: Tensor) -> None:
        """Subtract from each matrix its step and ``decay`` times itself, rounding only once."""
        weights = [local_part(parameter) for parameter in self.parameters]
        stacked = self._stacked(weights) if len(weights) > 1 else weights[0].reshape(self.shape)
        foreach_add_(weights, list(self._unstacked(steps.addcmul_(stacked, decay))), alpha=-1)


class PaddedBatch(Batch):
    """Short, unsharded parameters on AdamW's route. Zeros bring them all to the longest's size."""

    def __init__(self, parameters: Sequence[Tensor], states: Sequence[State]) -> None:
        longest = max(parameters, key=Tensor.numel)
        zeros = longest.new_zeros(longest.numel(), requires_grad=False)
        self._padding = [zeros[p.numel() :] for p in parameters]
        self._sizes = [n for p in parameters for n in (p.numel(), len(zeros) - p.numel())]
        super().__init__(parameters, states, axes_of(longest, "adamw"))

    def _stacked(self, parts: Sequence[Tensor]) -> Tensor:
        pairs = zip(parts, self._padding, strict=True)
        return torch.cat([x for part, zeros in pairs for x in (part.flatten(), zeros)]).view(
            self.shape
        )

    def _unstacked(self, stacked: Tensor) -> Sequence[Tensor]:
        parts = zip(stacked.view(-1).split(self._sizes)[::2], self.parameters, strict=True)
        return [part if p.ndim == 1 else part.view(p.shape) for part, p in parts]


def padded_length(parameter: Tensor) -> int | None:
    """The length up to which AdamW's parameters share a batch with this one, if it is short."""
    if is_dtensor(parameter):
        return None
    return next((length for length in _PADDED_LENGTHS if parameter.numel() <= length), None)
