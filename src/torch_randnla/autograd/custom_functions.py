"""Giving the nodes of custom ``autograd.Function``s true first and second derivatives.

No torch function mode sees their calls, and their classes are shared with other threads. So once a
graph has shown such a node, the pass is repeated under a trace function, which is the thread's own
and reads the arguments. A node that needs it then gets a backward step of its own.
"""

import functools
import inspect
import sys
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torch_randnla.autograd.examination import Verdict, check_third_order, examine, remedied
from torch_randnla.autograd.nodes import custom_function
from torch_randnla.autograd.opaque import OpaqueCall, backward_step, is_attached
from torch_randnla.autograd.rewriting import ForwardPass
from torch_randnla.core.generators import current_states
from torch_randnla.core.undo import on_exit

#: These communicate, call hooks, or belong to ops that `custom_ops` has examined.
_TRUSTED = ("torch.distributed", "torch.nn.", "torch._library", "torch_randnla.")
_COLLECTIVES = ("all_gather", "all_reduce", "all_to_all", "reduce_scatter", "broadcast", "isend")
#: Calls with the same settings are examined this many times, and so many settings of one function.
_CALLS, _SETTINGS = 2, 8


def _communicates(function: Any) -> bool:
    """Whether it must not run more often than the model runs it, or other ranks would wait."""
    if not (dist.is_available() and dist.is_initialized()):
        return False
    codes = (
        getattr(inspect.unwrap(f), "__code__", None) for f in (function.forward, function.backward)
    )
    names = {name for code in codes if code for name in code.co_names} - {
        "broadcast_to",
        "broadcast_tensors",
    }
    return any(name.startswith(_COLLECTIVES) for name in names)


def _is_trusted(function: Any) -> bool:
    homes = function.__module__, getattr(function.forward, "__module__", None) or ""
    return any(home.startswith(_TRUSTED) for home in homes) or _communicates(function)


def _takes_context(function: Any) -> bool:
    return function.setup_context is torch.autograd.Function.setup_context


def _positional(frame: FrameType) -> list[Any]:
    names, rest, _, values = inspect.getargvalues(frame)
    named = [values[name] for name in names[: frame.f_code.co_argcount]]
    return [*named, *(values[rest] if rest else ())]


def _open_forward(function: Any, *args: Any) -> Any:
    """The function's forward pass as ordinary code, which autograd records."""
    context: Any = FunctionCtx()
    context.needs_input_grad = tuple(map(is_attached, args))
    return function.forward(context, *args) if _takes_context(function) else function.forward(*args)


def _settings(call: OpaqueCall) -> tuple[Any, ...]:
    """The arguments that may be switches or factors."""

    def key(x: Any) -> Any:
        if isinstance(x, Tensor):
            return x.requires_grad or (x.numel() == 1 and x.item())
        return x if isinstance(x, int | float | str) else None

    return tuple(map(key, call.args))


def _backward(call: OpaqueCall, *grads: Any) -> tuple[Tensor | None, ...]:
    found = backward_step(call, [grads[k] for k in call.native.places])
    return tuple(map(dict(zip(call.slots, found, strict=True)).get, range(len(call.args))))


class CustomCalls:
    """The calls that one forward pass makes of the functions that are under watch.

    ``forward.verdicts`` maps a function to None while it is watched, and to "sound" afterwards if
    all of its calls were.
    """

    def __init__(self, forward: ForwardPass) -> None:
        self.forward = forward
        self._calls: dict[Any, OpaqueCall] = {}
        self._draws: Any = None
        verdicts = forward.verdicts
        self._watched = {f for f in verdicts if isinstance(f, type) and verdicts[f] is None}
        methods = (m for f in self._watched for m in (f.forward, f.setup_context))  # type: ignore[attr-defined]
        self._codes = {getattr(method, "__code__", None) for method in methods}

    def record(self) -> None:
        """Note the calls until the `Scope` ends."""
        if self._watched:
            on_exit(sys.settrace, sys.gettrace())
            sys.settrace(self._on_call)

    def _on_call(self, frame: FrameType, event: str, arg: Any) -> None:
        if frame.f_code not in self._codes or not (args := _positional(frame)):
            return
        node, function = args[0], custom_function(args[0])
        if function is None:
            # This is a forward that takes no context. Its setup_context comes next.
            self._draws = current_states(x.device for x in args if isinstance(x, Tensor))
        elif function in self._watched and node not in self._calls:
            given = args[1:] if _takes_context(function) else args[1]
            call = OpaqueCall(
                function.__name__, function.apply, given[: len(node.needs_input_grad)]
            )
            call.draws = call.draws if _takes_context(function) else self._draws
            self._calls[node] = call

    def settle(self, nodes: Iterable[Any]) -> bool:
        """Mend these custom nodes, or return False if the pass must first be repeated."""
        by_function: dict[Any, list[Any]] = {}
        for node in nodes:
            by_function.setdefault(custom_function(node), []).append(node)
        verdicts = self.forward.verdicts
        for function in by_function.keys() - verdicts.keys():
            verdicts[function] = "sound" if _is_trusted(function) else None
        doubtful = [function for function in by_function if verdicts[function] is None]
        if not self._watched.issuperset(doubtful):
            return False
        for function in doubtful:
            self._mend(function, by_function[function])
        return True

    def _verdict(self, function: Any, calls: Sequence[OpaqueCall]) -> Verdict:
        forward = functools.partial(_open_forward, function)
        found = (examine(call, self.forward.derivatives, forward) for call in calls[:_CALLS])
        return next((verdict for verdict in found if verdict != "sound"), "sound")

    def _mend(self, function: Any, nodes: Sequence[Any]) -> None:
        if not all(node in self._calls for node in nodes):
            raise RuntimeError(
                f"The autograd function {function.__name__} cannot be checked, because its forward "
                "is not a Python function. Wrap it in one, or choose params= that come after it."
            )
        alike: dict[Any, list[Any]] = {}
        for node in nodes:
            alike.setdefault(_settings(self._calls[node]), []).append(node)
        known = self.forward.verdicts.setdefault((function, "settings"), {})
        for settings, group in alike.items():
            if settings not in known and len(known) < _SETTINGS:
                known[settings] = self._verdict(function, [self._calls[node] for node in group])
            worst = next((v for v in known.values() if v != "sound"), "sound")
            if (verdict := known.get(settings, worst)) != "sound":
                for node in group:
                    self._replace_backward(node, verdict)
        if set(known.values()) == {"sound"}:
            self.forward.verdicts[function] = "sound"

    def _replace_backward(self, node: Any, verdict: Verdict) -> None:
        if self.forward.differentiated:
            raise RuntimeError(
                f"The loss holds a gradient that may pass through {self._calls[node].name}, whose "
                "backward pass has no true derivative. Write it in plain torch operations."
            )
        forward = functools.partial(_open_forward, custom_function(node))
        call = remedied(self._calls[node], verdict, forward)
        call.derivatives = self.forward.derivatives
        if self.forward.third_order:
            check_third_order(call)
        # The engine looks these up on the node before it looks on the node's class.
        node.apply = step = functools.partial(_backward, call)
        node.apply_boxed = lambda grads: step(*grads)
