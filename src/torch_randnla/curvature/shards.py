"""The parameters of a model under ``fully_shard``, as the pieces that this rank holds."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_randnla.autograd.model_state import fully_sharded, without_hooks
from torch_randnla.core import counter
from torch_randnla.core.group import Group
from torch_randnla.core.memory import check_fits
from torch_randnla.core.random import Stream
from torch_randnla.operators.shards import is_dtensor, local_part


def reshard(model: nn.Module) -> bool:
    """Put the sharded parameters in place of any gathered ones; return whether there are some."""
    modules = fully_sharded(model.modules())
    for module in modules:
        module.reshard()
    return bool(modules)


def mesh_group(model: nn.Module) -> Any:
    """The ranks among which the model is sharded, each with data of its own."""
    split: list[Any] = [p for p in model.parameters() if is_dtensor(p)]
    mesh = split[0].device_mesh
    plain = all(
        p.device_mesh == mesh and all(axis.is_replicate() for axis in p.placements[:-1])
        for p in split
    )
    if not plain or (mesh.ndim > 1 and mesh.size() != dist.get_world_size()):
        raise ValueError(
            "The model is sharded in more ways than by fully_shard on one mesh, as with tensor or "
            "pipeline parallelism. Measure a copy that is only sharded."
        )
    return mesh.get_group() if mesh.ndim == 1 else dist.group.WORLD


def gathered_weights(model: nn.Module) -> dict[int, Tensor]:
    """A whole copy of each sharded parameter, by the parameter's id. All ranks must call it."""
    split: list[Any] = [p for p in model.parameters() if is_dtensor(p)]
    device = torch.device(split[0].device_mesh.device_type)
    remedy = "This call needs them whole on each rank. Use fewer layers or a smaller model."
    check_fits("The model's weights", (sum(p.nbytes for p in split),), torch.uint8, device, remedy)
    # Weights that are offloaded to the host go back to the mesh's devices.
    return {id(p): p.detach().to(device.type).full_tensor().clone() for p in split}


def _local(x: Any) -> Tensor:
    return local_part(x.detach()).data


class Shards:
    """Vectors here are lists with this rank's piece of each parameter."""

    def __init__(self, model: nn.Module, named: Mapping[str, Tensor], group: Group) -> None:
        self.model, self.group = model, group
        self.params: list[Any] = list(named.values())
        for name, p in named.items():
            if p.itemsize < 4:
                raise ValueError(
                    f"A sharded model is measured by differences of gradients, and {name} is "
                    f"{p.dtype}, which is too coarse for that. Keep the weights in float32."
                )
        pieces = [p.device_mesh.shape[-1] if is_dtensor(p) else 1 for p in self.params]
        self._copies = [group.size // count for count in pieces]
        self._places = [
            p.device_mesh.get_coordinate()[-1] if is_dtensor(p) else 0 for p in self.params
        ]

    def weights(self) -> list[Tensor]:
        return [_local(p) for p in self.params]

    def signs(self, seed: int) -> list[Tensor]:
        """A random vector, of which the ranks that hold the same piece draw the same."""
        streams = {place: counter.derive_key(seed, place) for place in self._places}
        return [
            Stream(streams[place], draws=k).signs(w.shape, w)
            for k, (place, w) in enumerate(zip(self._places, self.weights(), strict=True))
        ]

    def dots(self, u: Sequence[Tensor], v: Sequence[Tensor]) -> Tensor:
        """The inner product within each whole parameter."""
        found = u[0].new_empty(len(u))
        for k, (x, y, copies) in enumerate(zip(u, v, self._copies, strict=True)):
            found[k] = (x * y).sum() / copies
        return self.group.sum(found)

    def norm(self, v: Sequence[Tensor]) -> float:
        return math.sqrt(float(self.dots(v, v).sum()))

    def cut(self, whole: Sequence[Tensor]) -> list[Tensor]:
        """This rank's pieces of a vector that every rank holds whole."""
        from torch.distributed.tensor import DTensor

        def piece(x: Tensor, p: Any) -> Tensor:
            replicated = DTensor.from_local(x, p.device_mesh, run_check=False)
            return _local(replicated.redistribute(placements=p.placements))

        return [
            piece(x, p) if is_dtensor(p) else x for x, p in zip(whole, self.params, strict=True)
        ]

    def join(self, v: Sequence[Tensor]) -> list[Tensor]:
        from torch.distributed.tensor import DTensor

        def whole(x: Tensor, p: Any) -> Tensor:
            layout = {"shape": p.shape, "stride": p.stride()}
            return DTensor.from_local(x, p.device_mesh, p.placements, **layout).full_tensor()

        return [whole(x, p) if is_dtensor(p) else x for x, p in zip(v, self.params, strict=True)]

    def gradient(self, roots: Sequence[Any], cotangents: Sequence[Tensor]) -> list[Tensor]:
        """The sum of the ranks' backward passes. Call it inside `gradients_aside`."""
        torch.autograd.backward(roots, cotangents)
        reshard(self.model)
        found = []
        for p, w in zip(self.params, self.weights(), strict=True):
            g = w.new_zeros(w.shape) if p.grad is None else _local(p.grad)
            # FSDP takes the mean over the ranks, and leaves the parameters that it ignores local.
            found.append(g * self.group.size if is_dtensor(p) else self.group.sum(g))
        self.model.zero_grad()
        return found

    @contextlib.contextmanager
    def gradients_aside(self) -> Iterator[None]:
        """Keep ``.grad``, and any optimizer that steps in the backward pass, out of the way."""
        params = list(self.model.parameters())
        grads = [p.grad for p in params]
        try:
            self.model.zero_grad()
            with without_hooks(params, after_accumulation=True):
                yield
        finally:
            reshard(self.model)
            for p, g in zip(params, grads, strict=True):
                p.grad = g

    @contextlib.contextmanager
    def moved(self, v: Sequence[Tensor], step: float) -> Iterator[None]:
        """The weights plus step·v. They come back from a copy, since subtracting would round."""
        saved = [w.clone() for w in self.weights()]
        try:
            for w, x in zip(self.weights(), v, strict=True):
                w.add_(x, alpha=step)
            yield
        finally:
            for w, x in zip(self.weights(), saved, strict=True):
                w.copy_(x)
