"""Using a model and leaving no trace in it."""

import contextlib
import functools
import inspect
import random
import sys
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from torch_randnla.core.generators import seeded
from torch_randnla.core.threads import claim
from torch_randnla.core.undo import Scope, on_exit

__all__ = ["differentiate", "isolate", "preserve_module_state", "seeded", "unwrap", "without_hooks"]

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_CONTAINERS = frozenset((list, dict, set, deque, OrderedDict, defaultdict))
_SCALARS = frozenset((int, float, bool, str, tuple, type(None)))
_GENERATORS = (torch.Generator, random.Random, np.random.RandomState, np.random.Generator)
#: Plain attributes up to this size may be counters, metrics or caches that a forward pass updates.
RUNNING_STATE = 1 << 18
#: How many functions deep the search for the modules that a loss uses goes.
_SEARCH_DEPTH = 3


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


def fully_sharded(modules: Iterable[Any]) -> list[Any]:
    """Those of the modules to which ``fully_shard`` has been applied."""
    # Another thread may be halfway through importing the package.
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", None)
    return [] if kind is None else [module for module in modules if isinstance(module, kind)]


def refuse_flat_shards(modules: Iterable[nn.Module]) -> None:
    """Raise for a model, or a part of one, whose parameters are not those that it computes with."""
    for module in modules:
        params = [p for _, p in module._parameters.items() if p is not None]
        flattened = any(getattr(p, "_fsdp_flattened", False) for p in params)
        if (
            flattened
            or "_flat_param" in module._parameters
            or "_fsdp_wrapped_module" in module._modules
        ):
            raise ValueError(
                "The model is in FullyShardedDataParallel (FSDP1, Lightning's FSDPStrategy), whose "
                "flat shards autograd cannot reach. Shard it with torch.distributed.fsdp."
                "fully_shard (Lightning's ModelParallelStrategy), use DDP, or measure a plain copy."
            )
        if any(hasattr(p, "ds_tensor") for p in params):
            raise ValueError(
                "The model's parameters are partitioned by DeepSpeed's ZeRO stage 3. Shard it with "
                "torch.distributed.fsdp.fully_shard, or measure a plain copy."
            )


def _silence(params: Iterable[Tensor], name: str) -> None:
    for p in params:
        if live := getattr(p, name):
            on_exit(live.update, dict(live))
            live.clear()


@contextlib.contextmanager
def without_hooks(params: Iterable[Tensor], after_accumulation: bool = False) -> Iterator[None]:
    """Silence the hooks on the gradients of these parameters, or those on their ``.grad``."""
    with Scope():
        _silence(params, "_post_accumulate_grad_hooks" if after_accumulation else "_backward_hooks")
        yield


def differentiate(params: Sequence[Tensor]) -> None:
    """Until the `Scope` ends, let autograd reach the parameters, past their gradient hooks."""
    for p in params:
        if not p.requires_grad:
            on_exit(p.requires_grad_, False)
            p.requires_grad_(True)
    _silence(params, "_backward_hooks")


def _referred_to(function: Any) -> list[Any]:
    """What a function has bound, closes over, or names among its globals."""
    if isinstance(function, functools.partial):
        return [function.func, *function.args, *function.keywords.values()]
    if inspect.ismethod(function):
        return [function.__self__, function.__func__]
    if not inspect.isfunction(function) or (function.__module__ or "").startswith("torch."):
        return []
    found = [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            found.append(cell.cell_contents)
    return [*found, *(function.__defaults__ or ())]


def holders_of_state(loss: Any) -> list[Any]:
    """The modules that a criterion is or refers to, and the object that it belongs to."""
    own = loss.func if isinstance(loss, functools.partial) else loss
    own = own.__self__ if inspect.ismethod(own) else own
    ordinary = not (inspect.isroutine(own) or isinstance(own, type | nn.Module))
    holders = [own] if ordinary and isinstance(getattr(own, "__dict__", None), dict) else []
    level = [loss, *(x for holder in holders for x in vars(holder).values())]
    for _ in range(_SEARCH_DEPTH + 1):
        modules = (m for x in level if isinstance(x, nn.Module) for m in x.modules())
        # Torch's own criteria keep nothing, so threads can share one without taking turns.
        holders += [m for m in modules if type(m).__module__ != nn.MSELoss.__module__]
        level = [x for function in level for x in _referred_to(function)]
    return holders


def _refill(live: Any, saved: Any) -> None:
    if type(live) is list:
        live[:] = saved
    elif live or saved:
        live.clear()
        live.extend(saved) if type(live) is deque else live.update(saved)


def _keep_generator(x: Any) -> None:
    if isinstance(x, torch.Generator):
        on_exit(x.set_state, x.get_state())
    elif isinstance(x, random.Random) and not isinstance(x, random.SystemRandom):
        on_exit(x.setstate, x.getstate())
    elif isinstance(x, np.random.RandomState):
        on_exit(x.set_state, x.get_state(legacy=False))
    elif isinstance(x, np.random.Generator):
        on_exit(setattr, x.bit_generator, "state", x.bit_generator.state)


def _put_back(attributes: dict[str, Any], saved: dict[str, Any]) -> None:
    # Never emptied, so that the object is whole at every moment.
    attributes.update(saved)
    if len(attributes) != len(saved):
        for name in attributes.keys() - saved.keys():
            del attributes[name]


def _isolate_attributes(holder: Any) -> None:
    attributes = vars(holder)
    on_exit(_put_back, attributes, attributes.copy())
    for name in attributes.keys() - _OF_EVERY_MODULE:
        kind = type(x := attributes[name])
        if kind is Tensor:
            if not x.requires_grad and x.numel() <= RUNNING_STATE:
                attributes[name] = x.clone()
        elif kind in _CONTAINERS:
            if len(x) <= RUNNING_STATE:
                on_exit(_refill, x, x.copy())
        elif kind not in _SCALARS and isinstance(x, _GENERATORS):
            _keep_generator(x)


def _swap(module: nn.Module, table: str, copies: Mapping[int, Tensor]) -> None:
    """Give the module a table of its own, with copies in place of the tensors that have one."""
    live = getattr(module, table)
    if isinstance(live, dict):
        vars(module)[table] = {name: copies.get(id(x), x) for name, x in live.items()}
        return
    # TorchScript keeps its tensors in C++.
    for name, x in list(live.items()):
        if id(x) in copies:
            on_exit(live.__setitem__, name, x)
            live[name] = copies[id(x)]


def _isolate_behaviour(module: nn.Module, eval_mode: bool) -> None:
    attributes = vars(module)
    if "_original_forward" in attributes:
        # Accelerate has wrapped the forward pass in autocast.
        attributes["forward"] = attributes["_original_forward"]
    # Not eval(): a module may override it to merge weights.
    if eval_mode and "training" in attributes:
        attributes["training"] = False
    elif eval_mode:
        on_exit(setattr, module, "training", module.training)
        module.training = False
    for name in ("_backward_hooks", "_backward_pre_hooks"):
        if attributes.get(name):
            attributes[name] = OrderedDict()


def _bypass_fully_shard(module: nn.Module) -> None:
    """Leave out the hooks by which ``fully_shard`` gathers and frees a module's weights."""
    attributes = vars(module)
    for name in ("_forward_pre_hooks", "_forward_hooks"):
        if hooks := attributes.get(name):
            attributes[name] = OrderedDict(
                (key, hook)
                for key, hook in hooks.items()
                if not (getattr(hook, "__module__", "") or "").startswith("torch.distributed.fsdp")
            )


def _copy_buffers(module: nn.Module, copies: dict[int, Tensor], widen: bool) -> None:
    for _, x in module._buffers.items():
        if x is not None and id(x) not in copies and not nn.parameter.is_lazy(x):
            half = widen and x.is_floating_point() and x.itemsize < 4
            copies[id(x)] = x.to(torch.float32 if half else x.dtype, copy=True)


def isolate(
    modules: Sequence[nn.Module],
    eval_mode: bool,
    stand_ins: Mapping[int, Tensor],
    widen: bool = False,
    others: Sequence[Any] = (),
    gathered: bool = False,
) -> None:
    """Until the `Scope` ends, run modules on copies of their state, and then put back all they set.

    Args:
        modules: All the modules of a model.
        eval_mode: Whether they are put in evaluation mode.
        stand_ins: Tensors that replace parameters, by the parameters' ids.
        widen: Whether their half-precision buffers become float32.
        others: More modules and objects to protect, which keep their modes and dtypes.
        gathered: Whether the stand-ins are the whole weights of a model under ``fully_shard``.
    """
    own = set(map(id, modules))
    holders = {id(x): x for x in (*modules, *others)}
    claim(holders.values())
    # FSDP exchanges the parameters itself, and its backward pass counts on finding them so.
    sharded = not gathered and bool(fully_sharded(holders.values()))
    copies = dict(stand_ins)
    for key, holder in holders.items():
        _isolate_attributes(holder)
        if isinstance(holder, nn.Module):
            _isolate_behaviour(holder, eval_mode and key in own)
            _copy_buffers(holder, copies, widen and key in own)
            _swap(holder, "_buffers", copies)
            if gathered:
                _bypass_fully_shard(holder)
            if not sharded:
                _swap(holder, "_parameters", copies)


@contextlib.contextmanager
def preserve_module_state(
    model: nn.Module, eval_mode: bool, stand_ins: Mapping[int, Tensor]
) -> Iterator[None]:
    """`isolate` a model for one block. ``stand_ins`` also make half-precision buffers float32."""
    with Scope():
        isolate(list(model.modules()), eval_mode, stand_ins, bool(stand_ins))
        yield
