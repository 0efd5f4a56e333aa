"""Running other functions in place of torch's during one thread's forward pass."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.hooks import RemovableHandle

from torch_randnla.compat import is_transformed
from torch_randnla.core.undo import push_mode, set_until_exit

Function = Callable[..., Any]


class Checkpointed(BaseException):
    """Ends a pass at its first checkpoint. It is no error, and no handler of errors may take it."""


@dataclass
class ForwardPass:
    """The settings of one forward pass, and what its replacements have noted.

    Attributes:
        measuring: Whether the graph serves a measurement alone. It then has the derivative of
            what the pass computes, whatever hooks and backward passes would hand to training.
        third_order: Whether third derivatives must be right as well.
        derivatives: For each operation whose derivatives were supplied, how they were.
        verdicts: What is known of custom operations. The passes of one measurement share it.
        before_write: Is shown each tensor that the pass is about to change in place, and returns
            whether the change may happen.
        fused_attention: Whether an earlier pass has shown attention that is not replaced.
        checkpoints: The number of checkpointed segments that were run.
        stops_at_checkpoint: Whether the first of those raises `Checkpointed`.
        roots: The norms and other roots that were taken, by their autograd nodes.
        exponentials: The exponentials, sigmoids and softmaxes, by their autograd nodes.
        supplied: The calls of ops whose second derivative is supplied.
        differentiated: Whether the pass has itself taken a gradient, as a physics loss does.
        may_overflow: Whether an unbounded exponential was taken.
    """

    measuring: bool = False
    third_order: bool = False
    derivatives: dict[str, str] = field(default_factory=dict)
    verdicts: dict[Any, Any] = field(default_factory=dict)
    before_write: Callable[[Any], bool] | None = None
    fused_attention: bool = False
    checkpoints: int = 0
    stops_at_checkpoint: bool = False
    roots: dict[Any, Any] = field(default_factory=dict)
    exponentials: dict[Any, Any] = field(default_factory=dict)
    supplied: list[Any] = field(default_factory=list)
    differentiated: bool = False
    may_overflow: bool = False


class _Thread(threading.local):
    forward: ForwardPass | None = None


_THREAD = _Thread()


def running_pass() -> ForwardPass | None:
    """This thread's forward pass, if it is inside one."""
    return _THREAD.forward


def current_pass() -> ForwardPass:
    """The forward pass for which a replacement was called."""
    assert _THREAD.forward is not None
    return _THREAD.forward


def is_recorded(x: Any) -> bool:
    """Whether this is a dense real tensor on autograd's graph, whose values may be looked at."""
    if not (isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled()):
        return False
    dense = x.layout == torch.strided and not x.is_nested
    return dense and x.is_floating_point() and not is_transformed()


_REPLACEMENTS: list[tuple[Callable[[Any], Function | None], bool, bool]] = []


class _Table(dict[Any, Function]):
    """What runs for each torch function, which is looked up once."""

    def __init__(self, third_order: bool, measuring: bool) -> None:
        self.third_order, self.measuring = third_order, measuring

    def __missing__(self, function: Any) -> Function:
        self[function] = function
        for find, third_order, measuring in _REPLACEMENTS:
            applies = third_order <= self.third_order and measuring <= self.measuring
            if applies and (replacement := find(function)) is not None:
                self[function] = replacement
        return self[function]


_TABLES = {(a, b): _Table(a, b) for a in (False, True) for b in (False, True)}


def replace_by_rule(
    find: Callable[[Any], Function | None], third_order: bool = False, measuring: bool = False
) -> None:
    """Let ``find(function)`` name the replacement of any torch function, or None for none."""
    _REPLACEMENTS.append((find, third_order, measuring))
    for table in _TABLES.values():
        table.clear()


def replaces(
    *functions: Any, third_order: bool = False, measuring: bool = False
) -> Callable[[Function], Function]:
    """Decorate a function that runs in place of these torch functions during a forward pass.

    It gets their arguments as they were passed. The torch functions that it calls are not replaced.
    The keywords confine it to passes with those settings.
    """

    def register(replacement: Function) -> Function:
        replace_by_rule(dict.fromkeys(functions, replacement).get, third_order, measuring)
        return replacement

    return register


def wraps(*functions: Any, measuring: bool = False) -> Callable[[Function], Function]:
    """Like `replaces`, for a replacement that is given the torch function before its arguments."""

    def register(wrapper: Function) -> Function:
        table = {function: functools.partial(wrapper, function) for function in functions}
        replace_by_rule(table.get, measuring=measuring)
        return wrapper

    return register


@replaces(Tensor.register_hook, measuring=True)
def _no_hook(x: Tensor, hook: Any) -> RemovableHandle:
    return RemovableHandle(OrderedDict())


class _Rewrite(TorchFunctionMode):
    def __init__(self, forward: ForwardPass) -> None:
        super().__init__()
        self.table, self.forward = _TABLES[forward.third_order, forward.measuring], forward

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not kwargs:
            return self.table[func](*args)
        if (out := kwargs.get("out")) is None:
            kwargs.pop("out", None)
            return self.table[func](*args, **kwargs)
        allowed = self.forward.before_write is None or self.forward.before_write(out)
        return func(*args, **kwargs) if allowed else out


def rewrite(forward: ForwardPass) -> None:
    """Run the replacements in this thread until the `Scope` ends."""
    set_until_exit(_THREAD, "forward", forward)
    push_mode(_Rewrite(forward))
