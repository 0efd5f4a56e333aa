"""What the operators on a model's parameters share."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_randnla.compat import version_of
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.objective import Objective
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.shards import local_part

CHANGED = (
    "The data or the model changed between two passes, so the products would not be those of one "
    "matrix. Pass a list of fixed batches, raise max_memory so that they are kept, or remove "
    "random draws that do not come from torch."
)
#: The bytes that go with each operation of a kept graph, besides its tensors' entries: its node,
#: the nodes of its derivative, and the records of the tensors that they save.
OPERATION_OVERHEAD = 6 * 2**10


class ModelOperator(LinearOperator):
    """An operator with a column for each entry of the chosen parameters.

    It is square and symmetric unless it is given a number of ``rows``.
    """

    #: The iteration for which the last product was made.
    _iteration: object | None = None

    def __init__(self, objective: Objective, rows: int | None = None) -> None:
        self._named: Mapping[str, Tensor] = objective.named
        self._sizes = [p.numel() for p in objective.params]
        columns, device = sum(self._sizes), objective.params[0].device
        shape = (columns if rows is None else rows, columns)
        super().__init__(shape, objective.dtype, device, hermitian=rows is None)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """The parameters by name, in the order of a vector's entries."""
        return dict(self._named)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """A vector as one tensor for each parameter."""
        if vector.shape != self.shape[1:]:
            raise ValueError(f"vector must have shape {self.shape[1:]}, but has {vector.shape}.")
        parts = zip(self._named.items(), vector.split(self._sizes), strict=True)
        return {name: part.reshape(p.shape) for (name, p), part in parts}

    def _shaped(self, rows: Tensor) -> list[list[Tensor]]:
        """Each of these vectors as views that are shaped like the parameters."""
        shapes = [p.shape for p in self._named.values()]
        return [list(map(Tensor.view, row.split(self._sizes), shapes)) for row in rows]


def freeze(batches: Batches, room: float) -> float:
    """Keep the batches if they fit in ``room`` bytes, and return the room that is left."""
    if isinstance(batches.data, list | tuple):
        batches.data = list(batches.data)
        return room
    size = batches.keep(room)
    if size > room and batches.once:
        raise ValueError(
            f"data can be read only once and is larger than max_memory={room:.3g} "
            "bytes. Raise max_memory, or pass a DataLoader."
        )
    return room - size if size <= room else room


class WeightWatch:
    """Notices a change of a model's weights or buffers, even through ``.data``."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._sums: Tensor | None = None
        self._versions: list[int] = []

    def changed(self) -> bool:
        """Whether anything changed since the last call. If so, the objective has followed it."""
        objective, model = self._objective, self._objective.model
        tensors = (*model.parameters(), *model.buffers())
        state = [(local_part(x) if objective.whole else x).detach().flatten() for x in tensors]
        sums = [y for x in state if x.is_floating_point() for y in (x.sum(), x.dot(x))]
        seen = torch.stack([y.to(objective.device, objective.dtype) for y in sums]).nan_to_num()
        versions = [version_of(p) for p in model.parameters()]
        changed = self._sums is not None and (
            versions != self._versions or not seen.equal(self._sums)
        )
        if changed and objective.whole:
            raise RuntimeError(
                "The sharded model has changed since this operator gathered its weights. Build "
                "the operator again, on all ranks."
            )
        self._sums, self._versions = seen, versions
        if changed:
            objective.refresh()
        return changed
