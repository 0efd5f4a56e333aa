"""Running compiled and checkpointed code plainly, in the threads that are inside a forward pass.

No torch function mode sees either, and torch has only process-wide switches for them. So stand-ins
are put in place that ask which thread is calling, and that change nothing for any other.
"""

import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.utils.checkpoint
from torch import nn

from torch_randnla.autograd.rewriting import Checkpointed, running_pass
from torch_randnla.core.undo import on_exit

_ABSENT = object()
_LOCK = threading.RLock()
_INSIDE: set[object] = set()
#: The owner, name, stand-in and original of each attribute that is replaced.
_REPLACED: list[tuple[Any, str, Any, Any]] = []


class _Stance:
    """The compiler's stance, which is "force_eager" inside a forward pass."""

    def __init__(self, original: Any) -> None:
        self.original = original

    def __getattr__(self, name: str) -> Any:
        eager = name == "stance" and running_pass() is not None
        return "force_eager" if eager else getattr(self.original, name)


def _replace(owner: Any, name: str, stand_in: Any) -> None:
    _REPLACED.append((owner, name, stand_in, vars(owner).get(name, _ABSENT)))
    setattr(owner, name, stand_in)


def _skip_checkpoints(owner: Any, name: str, plainly: Callable[..., Any]) -> None:
    original = getattr(owner, name)

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if (forward := running_pass()) is None:
            return original(*args, **kwargs)
        if forward.stops_at_checkpoint:
            raise Checkpointed
        forward.checkpoints += 1
        return plainly(*args, **kwargs)

    _replace(owner, name, stand_in)


def _leave(token: object) -> None:
    with _LOCK:
        _INSIDE.discard(token)
        while _REPLACED and not _INSIDE:
            owner, name, stand_in, original = _REPLACED[-1]
            if vars(owner).get(name) is stand_in:
                delattr(owner, name) if original is _ABSENT else setattr(owner, name, original)
            _REPLACED.pop()


def run_eagerly() -> None:
    """Keep the stand-ins in place until the `Scope` ends."""
    module: Any = torch.utils.checkpoint
    on_exit(_leave, token := object())
    with _LOCK:
        _INSIDE.add(token)
        if not _REPLACED and hasattr(module, "_checkpoint_impl"):
            _skip_checkpoints(module, "_checkpoint_impl", lambda f, args, kw, **_: f(*args, **kw))
        elif not _REPLACED:
            # Before torch 2.14, each kind of checkpoint has an entry of its own.
            _skip_checkpoints(module.CheckpointFunction, "apply", lambda f, _, *args: f(*args))
            generator = "_checkpoint_without_reentrant_generator"
            _skip_checkpoints(module, generator, lambda *args, **kwargs: iter([None]))
        compiler = sys.modules.get("torch._dynamo.eval_frame")
        stance = getattr(compiler, "_stance", None)
        if stance is not None and not isinstance(stance, _Stance):
            _replace(compiler, "_stance", _Stance(stance))


def declared_checkpoints(modules: Iterable[nn.Module]) -> int:
    """The segments of a model that checkpoints only while it trains, as Transformers' models do."""
    flagged = {m for m in modules if vars(m).get("gradient_checkpointing") is True}
    count = 0
    for module in flagged:
        inner = list(module.modules())[1:]
        if flagged.isdisjoint(inner):
            # The flag is on each layer, or on the module that loops over them.
            stacks = (len(m) for m in module.children() if isinstance(m, nn.ModuleList))
            is_layer = any(k.__name__ == "GradientCheckpointingLayer" for k in type(module).mro())
            count += 1 if is_layer else max(stacks, default=1)
    return count
