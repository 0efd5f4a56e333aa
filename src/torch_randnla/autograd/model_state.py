"""Using a model and leaving no trace in it."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.nn.parallel import DataParallel, DistributedDataParallel

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
#: Plain attributes up to this size may be counters, metrics or caches that a forward pass updates.
_RUNNING_STATE = 1 << 18


def unwrap(model: nn.Module) -> tuple[nn.Module, Any]:
    """The model inside any compiled or data-parallel wrappers, and DDP's process group."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, but got {type(model).__name__}.")
    group = None
    while True:
        if isinstance(model, DistributedDataParallel):
            model, group = model.module, model.process_group
        elif isinstance(model, DataParallel):
            model = model.module
        elif type(model).__name__ == "OptimizedModule":
            model = model._modules["_orig_mod"] or model
        else:
            return model, group


@contextlib.contextmanager
def without_hooks(params: Iterable[Tensor], after_accumulation: bool = False) -> Iterator[None]:
    """Silence the hooks on the gradients of these parameters, or those on their ``.grad``."""
    name = "_post_accumulate_grad_hooks" if after_accumulation else "_backward_hooks"
    hooks = [(live, dict(live)) for p in params if (live := getattr(p, name))]
    try:
        for live, _ in hooks:
            live.clear()
        yield
    finally:
        for live, saved in hooks:
            live.update(saved)


@contextlib.contextmanager
def differentiating(params: Sequence[Tensor]) -> Iterator[None]:
    """Let autograd reach the parameters, with none of their gradient hooks in the way."""
    frozen = [p for p in params if not p.requires_grad]
    try:
        for p in frozen:
            p.requires_grad_(True)
        with without_hooks(params):
            yield
    finally:
        for p in frozen:
            p.requires_grad_(False)


class _ModuleState:
    """The attributes of one module, and the contents of those that a forward pass may change."""

    def __init__(self, module: nn.Module) -> None:
        self.module, self.attributes, self.training = module, vars(module).copy(), module.training
        own = {name: self.attributes[name] for name in self.attributes.keys() - _OF_EVERY_MODULE}
        small = {name: x for name, x in own.items() if _is_running_state(x)}
        self.containers = [(x, x.copy()) for x in small.values() if type(x) is not Tensor]
        self.tensors = {name: x for name, x in small.items() if type(x) is Tensor}
        self.slots: list[tuple[Any, str, Tensor]] = []

    def isolate(self, eval_mode: bool, copies: dict[int, Tensor], widen: bool) -> None:
        """Give the module copies of its state. ``copies`` holds them by the originals' ids."""
        module, attributes = self.module, vars(self.module)
        attributes.update({name: x.clone() for name, x in self.tensors.items()})
        if "_original_forward" in attributes:
            # Accelerate has wrapped the forward pass in autocast.
            attributes["forward"] = attributes["_original_forward"]
        if eval_mode:
            # Not eval(): a module may override it to merge weights.
            module.training = False
        for name in ("_backward_hooks", "_backward_pre_hooks"):
            if attributes.get(name):
                attributes[name] = OrderedDict()
        if isinstance(module._buffers, dict):
            attributes["_buffers"] = module._buffers.copy()
        for name, x in list(module._buffers.items()):
            if x is not None and id(x) not in copies:
                half = widen and x.is_floating_point() and x.itemsize < 4
                copies[id(x)] = x.to(torch.float32 if half else x.dtype, copy=True)
            self._swap(module._buffers, name, x, copies)
        for name, p in list(module._parameters.items()) if widen else ():
            self._swap(module._parameters, name, p, copies)

    def _swap(self, store: Any, name: str, x: Tensor | None, copies: Mapping[int, Tensor]) -> None:
        if x is not None and id(x) in copies:
            self.slots.append((store, name, x))
            store[name] = copies[id(x)]

    def restore(self) -> None:
        for store, name, x in self.slots:
            store[name] = x
        for live, saved in self.containers:
            live.clear()
            live.extend(saved) if isinstance(live, list) else live.update(saved)
        vars(self.module).clear()
        vars(self.module).update(self.attributes)
        if "training" not in self.attributes:
            self.module.training = self.training


def _is_running_state(x: Any) -> bool:
    if type(x) is Tensor:
        return not x.requires_grad and x.numel() <= _RUNNING_STATE
    return type(x) in (list, dict) and len(x) <= _RUNNING_STATE


@contextlib.contextmanager
def preserve_module_state(
    model: nn.Module, eval_mode: bool, stand_ins: Mapping[int, Tensor]
) -> Iterator[None]:
    """Run the model on copies of its buffers, and afterwards put back all that it has set.

    ``stand_ins`` replace parameters by their id, and make half-precision buffers float32.
    """
    states, copies = [_ModuleState(module) for module in model.modules()], dict(stand_ins)
    try:
        for state in states:
            state.isolate(eval_mode, copies, bool(stand_ins))
        yield
    finally:
        for state in states:
            state.restore()


class Snapshot:
    """The state besides the weights that a forward pass reads and changes.

    That is the global generators of the CPU and of these devices, and the buffers of the modules
    that are added.
    """

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self.devices = [(torch.get_device_module(d), d) for d in set(devices) if d.type != "cpu"]
        self.cpu_state = torch.get_rng_state()
        self.device_states = [module.get_rng_state(device) for module, device in self.devices]
        self.buffers: dict[nn.Module, dict[str, tuple[Tensor, Tensor]]] = {}

    def add(self, module: nn.Module) -> None:
        if module.training and module not in self.buffers:
            named = module.named_buffers(recurse=False)
            # A lazy module has nothing to save before its first call.
            ready = [(n, b) for n, b in named if not nn.parameter.is_lazy(b)]
            self.buffers[module] = {
                n: (b, b.detach().clone()) for n, b in ready if b.layout == torch.strided
            }

    def restore(self) -> None:
        torch.set_rng_state(self.cpu_state)
        for (backend, device), state in zip(self.devices, self.device_states, strict=True):
            backend.set_rng_state(state, device)
        for module, buffers in self.buffers.items():
            for name, (buffer, value) in buffers.items():
                module._buffers[name] = buffer
                if not torch.equal(buffer, value):
                    buffer.data.copy_(value)


@contextlib.contextmanager
def seeded(seed: int, devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Seed the global generators of the CPU and of these devices, and restore them afterwards."""
    before = Snapshot(devices)
    try:
        torch.default_generator.manual_seed(seed)
        for backend, device in before.devices:
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield
    finally:
        before.restore()


@contextlib.contextmanager
def watching_modules(visit: Callable[[nn.Module], None]) -> Iterator[None]:
    """Show ``visit`` every module that is called, and keep a DDP module from communicating."""
    flags: dict[nn.Module, tuple[bool, bool]] = {}

    def enter(module: nn.Module, args: Any) -> None:
        visit(module)
        if isinstance(module, DistributedDataParallel):
            flags[module] = module.require_backward_grad_sync, module.require_forward_param_sync
            module.require_backward_grad_sync = module.require_forward_param_sync = False

    def leave(module: Any, args: Any, result: Any) -> None:
        if (kept := flags.pop(module, None)) is not None:
            module.require_backward_grad_sync, module.require_forward_param_sync = kept

    with (
        register_module_forward_pre_hook(enter),
        register_module_forward_hook(leave, always_call=True),
    ):
        yield
