"""A sketch of every example's gradient."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_randnla.autograd.model_state import seeded
from torch_randnla.backends.storage import large_empty
from torch_randnla.core.checks import check_int, is_finite
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.undo import undoing
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.gradients.rows import RowSketcher
from torch_randnla.curvature.gradients.tensor_sketch import TensorSketch
from torch_randnla.curvature.objective import BatchLoss, Criterion, Objective
from torch_randnla.curvature.split import batch_seed

FORMAT = 1


@dataclass(frozen=True, repr=False, eq=False)
class GradientSketches:
    """What `sketch_gradients` returns. Row i belongs to example i, in the order of the data.

    Attributes:
        features: The sketches, of shape (examples, out_features). Their inner products are
            unbiased estimates of the gradients' own.
        norms: The exact Euclidean norm of each gradient.
        seed: The integer that stands for the sketching matrix. Pass it on to sketch other data.
        fingerprint: A digest of the model's weights and of the choice of parameters.
        slow_paths: For each parameter that took a backward pass for every example, the operation
            to blame.
    """

    features: Tensor
    norms: Tensor
    seed: int
    fingerprint: str
    slow_paths: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.norms)

    def __getitem__(self, examples: Any) -> Self:
        """The sketches of some examples, chosen by a number, a slice, indices or a mask."""
        rows = [examples] if isinstance(examples, int) else examples
        rows = rows.reshape(-1).to(self.norms.device) if isinstance(rows, Tensor) else rows
        chosen = self.features[rows], self.norms[rows]
        return type(self)(*chosen, self.seed, self.fingerprint, self.slow_paths)

    def __repr__(self) -> str:
        count, size = self.features.shape
        return f"GradientSketches(examples={count}, out_features={size}, seed={self.seed})"

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, which ``torch.load`` reads back with ``weights_only=True``."""
        return {"format": FORMAT, **vars(self)}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """The inverse of `state_dict`. In ``state``, "features" may be a NumPy array."""
        if state.get("format") != FORMAT:
            raise ValueError(
                f"Expected gradient sketches in format {FORMAT}, but got format "
                f"{state.get('format')!r}. Load them with the release that saved them."
            )
        features, norms = torch.as_tensor(state["features"]), state["norms"]
        if features.ndim != 2 or len(features) != len(norms):
            raise ValueError(
                f"The features must have a row for each of the {len(norms)} norms, but have shape "
                f"{tuple(features.shape)}."
            )
        return cls(features, norms, state["seed"], state["fingerprint"], dict(state["slow_paths"]))


def _fingerprint(objective: Objective) -> str:
    """The same on every device, since it adds up the weights' bits as integers."""
    sums = []
    for x in (*objective.weights(), *objective.model.buffers()):
        if x.is_floating_point() and x.layout == torch.strided:
            bits = x.detach().float().reshape(-1).view(torch.int32)
            parts = [part.sum(dtype=torch.int32) for part in (bits, bits[: len(bits) // 3])]
            sums.append(torch.stack(parts).to(objective.device))
    chosen = [(name, tuple(p.shape)) for name, p in objective.named.items()]
    return hashlib.sha256(repr((chosen, torch.stack(sums).tolist())).encode()).hexdigest()[:32]


def _destination(out: Any, size: int) -> Tensor | None:
    if out is None:
        return None
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError('out is read-only. Open a memory-mapped array with mode="w+" or "r+".')
    if not isinstance(out, Tensor | np.ndarray):
        raise TypeError(
            f"out must be a tensor or a NumPy array, but got {type(out).__name__}. For a file, "
            "pass numpy.lib.format.open_memmap(path, 'w+', 'float32', (examples, out_features))."
        )
    rows = torch.from_numpy(out) if isinstance(out, np.ndarray) else out.detach()
    if rows.ndim != 2 or rows.shape[1] != size or not rows.is_floating_point():
        raise ValueError(
            f"out must hold floating-point numbers in the shape (examples, {size}), but has shape "
            f"{tuple(rows.shape)} and dtype {rows.dtype}. Change it, or out_features."
        )
    return rows


class _Features:
    """Where the rows go: into ``out``, or else into blocks that are sized for the batches left."""

    def __init__(self, out: Tensor | None, batches: int | None) -> None:
        self.count, self._out, self._batches_left = 0, out, batches or 0
        self._blocks: list[Tensor] = []
        self._used = 0

    def append(self, rows: Tensor) -> None:
        start, self.count = self.count, self.count + len(rows)
        if (out := self._out) is None:
            if not self._blocks or self._used + len(rows) > len(self._blocks[-1]):
                self._blocks[-1:] = [block[: self._used] for block in self._blocks[-1:]]
                shape = len(rows) * max(self._batches_left, 1), rows.shape[1]
                self._blocks.append(large_empty(shape, rows.dtype, rows.device))
                self._used = 0
            out, start = self._blocks[-1], self._used
            self._used, self._batches_left = start + len(rows), self._batches_left - 1
        elif self.count > len(out):
            raise ValueError(
                f"out has {len(out)} rows, but the data have more examples. Enlarge it."
            )
        elif out.itemsize < 4 and not is_finite(rows := rows.to(out.dtype)):
            raise ValueError(f"The features overflow the dtype {out.dtype} of out. Use float32.")
        out[start : start + len(rows)] = rows

    def joined(self, empty: Tensor) -> Tensor:
        if self._out is not None:
            return self._out[: self.count]
        if len(self._blocks) == 1 and self._used == len(self._blocks[0]):
            return self._blocks[0]
        # Rows that were never written would be saved along with a view.
        last = (block[: self._used] for block in self._blocks[-1:])
        return torch.cat([empty, *self._blocks[:-1], *last])


@undoing
def sketch_gradients(
    model: nn.Module,
    data: Any,
    criterion: Criterion | None = None,
    out_features: int = 4096,
    seed: Seed = None,
    *,
    batch_loss: BatchLoss | None = None,
    params: Any = None,
    eval_mode: bool = True,
    out: Tensor | np.ndarray | None = None,
    group: Any = None,
    progress: bool | None = None,
) -> GradientSketches:
    """A sketch and the exact norm of every example's gradient, from one backward pass a batch.

    Row i is S·g, where g is the gradient of the loss of a batch that holds example i alone, and S
    is a TensorSketch (Pagh, 2013; Pham and Pagh, 2013). A layer's gradient is sketched from its
    inputs and its outputs' gradients, without ``vmap``. S depends only on the seed and on the names
    and shapes of the parameters, so sketches from other batch sizes, lengths and devices can be
    compared. The model is left as it was found.

    Args:
        model: Any module whose examples do not interact, also compiled or wrapped in DDP. Under
            ``fully_shard``, each rank holds a whole copy of the weights during the call.
        data: One batch or an iterable of batches, which is read once.
        criterion: The loss is ``criterion(model(*inputs), target)`` for batches
            ``(*inputs, target)``. By default a batch is a dict, and the model returns its loss.
        out_features: The size of a sketch, 4096 by default. A cosine between two gradients gets
            an error of about ``out_features ** -0.5``.
        seed: Fixes S and the model's own random draws. By default it is drawn, and the result
            keeps it.
        batch_loss: ``batch_loss(model, batch)`` returns the loss, for all other cases.
            Default: none.
        params: Parameters, or patterns of their names. The default is all that require grad.
        eval_mode: Run every module in evaluation mode, which is the default.
        out: A tensor or a NumPy array, perhaps memory-mapped, with at least a row for each
            example. The features are written into it, and by default kept on the model's device.
        group: A process group, by default a DDP model's. Its ranks share the first one's seed, and
            each gets the rows of its own data. ``False`` keeps to this process.
        progress: Show a bar; by default on a terminal, after two seconds.

    Returns:
        `GradientSketches`, with ``features``, ``norms`` and ``seed``.

    Raises:
        ValueError: If the examples interact, as in BatchNorm's training mode or a contrastive
            loss, or if a gradient is NaN or Inf.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> model, batch = torch.nn.Linear(20, 3), (torch.randn(8, 20), torch.randint(3, (8,)))
        >>> g = rla.sketch_gradients(model, batch, torch.nn.CrossEntropyLoss(), 256, seed=0)
        >>> g.features.shape, g.norms.shape
        (torch.Size([8, 256]), torch.Size([8]))
    """
    size = check_int("out_features", out_features)
    objective = Objective(model, criterion, batch_loss, params, eval_mode, group, gather=True)
    seed = objective.group.broadcast(resolve_seed(seed))
    sketcher = RowSketcher(objective, TensorSketch(objective.named, size, seed))
    squares = []
    with objective.active(), seeded(seed), objective.group.agree():
        batches = Batches(data)
        features = _Features(_destination(out, size), batches.length)
        with progress_bar(progress, "gradients", batches.length, "batch") as advance:
            for index, batch in enumerate(batches):
                rows, squared = sketcher(batch, batch_seed(seed, objective.group.rank, index))
                if not is_finite(squared):
                    first = features.count + int(squared.isfinite().logical_not().nonzero()[0])
                    raise ValueError(
                        f"The gradient of example {first} is NaN or Inf. Check the data and the "
                        "weights for such entries."
                    )
                features.append(rows)
                squares.append(squared)
                del rows
                advance(1)
        if not features.count and objective.group.size == 1:
            raise ValueError("data holds no examples. If it is a generator, it may be used up.")
        empty = objective.params[0].new_zeros(0, size, dtype=objective.dtype)
        stored = features.joined(empty)
        norms = torch.cat([empty[:, 0], *squares]).clamp_min(0).sqrt().to(stored.device)
        if isinstance(out, np.memmap):
            out.flush()
        return GradientSketches(stored, norms, seed, _fingerprint(objective), sketcher.slow_paths)
