"""Calling a user's closure several times within one step, as one fixed function."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from torch_randnla.autograd.decompositions import twice_differentiable
from torch_randnla.core.undo import Scope
from torch_randnla.optim.step.draws import Draws
from torch_randnla.optim.step.layout import FlatParameters
from torch_randnla.optim.step.modules import CalledModules, SavedBuffers


@dataclass
class Call:
    """What one call of a closure did.

    Attributes:
        returned: Its result.
        roots: The scalars on which it called ``backward()``.
        gradients: The sum of their gradients, untouched by whatever it did to ``.grad``.
        earlier: What ``.grad`` held at its first ``backward()``.
        maybe_zeroed: Whether it changed ``.grad`` in place, so that it may only have zeroed it.
        total: The loss of all ranks, once that is known.
    """

    returned: Any = None
    roots: list[Tensor] = field(default_factory=list)
    gradients: Sequence[Tensor | None] = ()
    earlier: Sequence[Tensor] = ()
    maybe_zeroed: bool = False
    total: Tensor | None = None

    @property
    def accumulated(self) -> bool:
        """Whether ``.grad`` already held something at its first ``backward()``."""
        return any(bool(grad.to_dense().any()) for grad in self.earlier)

    @property
    def value(self) -> Tensor | float:
        """The loss, left on its device; zero if the closure does not show it."""
        if self.total is not None:
            return self.total
        if self.roots:
            return functools.reduce(torch.add, (root.detach().reshape(()) for root in self.roots))
        loss = getattr(self.returned, "loss", self.returned)
        if isinstance(loss, Tensor) and loss.numel() == 1:
            return loss.detach().reshape(()) if loss.ndim else loss.detach()
        return loss if isinstance(loss, float) else 0.0


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, tuple | list) else (value,)


def _added(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    if b is None:
        return a
    return b.detach().clone() if a is None else a + b.detach()


def _holds_half(values: Iterable[Any]) -> bool:
    return any(
        _holds_half(x) if isinstance(x, tuple | list) else getattr(x, "dtype", None) == torch.half
        for x in values
    )


class _WithoutHalf(TorchFunctionMode):
    """Keeps autocast from making float16, in which unscaled derivatives underflow."""

    def __init__(self, device_type: str) -> None:
        super().__init__()
        self.kind = device_type

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind, kwargs = self.kind, kwargs or {}
        narrow = torch.is_autocast_enabled(kind) and torch.get_autocast_dtype(kind) == torch.half
        if not narrow or _holds_half((*args, *kwargs.values())):
            return func(*args, **kwargs)
        with torch.autocast(kind, enabled=False):
            return func(*args, **kwargs)


class _Interception(TorchFunctionMode):
    """Looks for modules, and hands each ``backward()`` that reaches the parameters to a handler."""

    def __init__(
        self,
        params: Sequence[Tensor],
        handler: Callable[[Tensor, Any], None],
        modules: CalledModules,
    ) -> None:
        super().__init__()
        self.params, self.handler, self.modules = {id(p) for p in params}, handler, modules

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not torch.compiler.is_compiling():
            self.modules.look()
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **kwargs)
        inputs = kwargs.get("inputs")
        if inputs is not None and self.params.isdisjoint(map(id, _as_tuple(inputs))):
            return func(*args, **kwargs)
        tensors = _as_tuple(args[0])
        weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
        weights = (None,) * len(tensors) if weights is None else _as_tuple(weights)
        for tensor, weight in zip(tensors, weights, strict=True):
            self.handler(tensor if weight is None else (tensor * weight.detach()).sum(), inputs)
        return None


class Closure:
    """Runs a closure so that its graph survives, whether or not it calls ``backward()``.

    Every call draws the same random numbers, starts from the same buffers and runs under the
    autocast state of the moment when this object was made. Only the first leaves a trace.

    Attributes:
        process_group: That of a DDP model that the closure called, whose own communication is
            switched off: a rank that fails or has no data would leave the others waiting in it.
    """

    def __init__(self, closure: Callable[[], Any], layout: FlatParameters) -> None:
        self.closure, self.layout = closure, layout
        self.process_group: Any = None
        kind = layout.device.type
        self._autocast: Callable[[], Any] = contextlib.nullcontext
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            self._autocast = functools.partial(torch.autocast, kind, torch.get_autocast_dtype(kind))
        self._draws = Draws(layout.device)
        self._before = SavedBuffers()
        self._after: SavedBuffers | None = None
        self._grads: list[Tensor | None] = []

    def _note(self, module: nn.Module) -> None:
        self._before.add(module)
        if isinstance(module, DistributedDataParallel):
            self.process_group = module.process_group

    def _run(self, handler: Callable[[Tensor, Any], None], rewrite: bool = True) -> Any:
        with (
            Scope(),
            torch.enable_grad(),
            self._autocast(),
            twice_differentiable() if rewrite else contextlib.nullcontext(),
            CalledModules(self._note) as modules,
            _Interception(self.layout.params, handler, modules),
        ):
            return self.closure()

    def first(self, rewrite: bool = True) -> Call:
        """The call whose effects stay. ``rewrite`` makes its graph twice differentiable."""
        params = self.layout.params
        call = Call(gradients=[None] * len(params))

        def backward(root: Tensor, inputs: Any) -> None:
            held = [p.grad for p in params]
            if not call.roots:
                call.earlier = [g for g in held if g is not None]
            call.roots.append(root)
            try:
                for p in params:
                    p.grad = None
                root.backward(retain_graph=True, inputs=inputs)
                call.gradients = list(map(_added, call.gradients, (p.grad for p in params)))
            finally:
                for p, earlier in zip(params, held, strict=True):
                    if earlier is not None:
                        p.grad = _added(earlier, p.grad)

        call.returned = self._run(backward, rewrite)
        self._grads = [p.grad for p in params]
        self._draws.end_first_call()
        return call

    def again(self) -> Call:
        """Another call, in which ``backward()`` only puts back the ``.grad`` of the first."""
        if self._after is None:
            after = self._before.renewed()
            self._grads, self._after = [_added(None, grad) for grad in self._grads], after
        call = Call()

        def backward(root: Tensor, inputs: Any) -> None:
            call.roots.append(root)
            self._put_back_grads()

        try:
            self._before.restore()
            with self._draws.repeated():
                call.returned = self._run(backward)
        finally:
            self.restore()
        return call

    def repeatable(self, first: Call) -> Call:
        """The first call, or another if a thread may have drawn between its random numbers."""
        return self.again() if self._draws.disturbed else first

    def _put_back_grads(self) -> None:
        for p, grad in zip(self.layout.params, self._grads, strict=True):
            p.grad = _added(None, grad)

    def restore(self) -> None:
        """Make the buffers and ``.grad`` what they were before any call of `again`."""
        if self._after is not None:
            # Only the earlier state knows the modules that a later call was the first to run.
            self._before.restore()
            self._after.restore()
            self._put_back_grads()

    def without_trace(self) -> Call:
        """A single call that leaves generators, buffers and ``.grad`` as they were.

        It runs in float32 where autocast would choose float16, since nothing scales its loss.
        """
        self._grads = [p.grad for p in self.layout.params]
        kind = self.layout.device.type
        try:
            with (
                _WithoutHalf(kind)
                if torch.amp.is_autocast_available(kind)
                else contextlib.nullcontext()
            ):
                return self.again()
        except BaseException:
            self.restore()
            raise


def loss_of(owner: str, call: Call) -> Tensor | None:
    """The scalar that a call differentiated or returned; None if it had no data."""
    if call.roots:
        with torch.enable_grad():
            return functools.reduce(torch.add, (root.reshape(()) for root in call.roots))
    loss = getattr(call.returned, "loss", call.returned)
    if loss is None:
        return None
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"{owner} needs the closure to return the loss as a tensor, or to call backward() on "
            f"it, but it only returned a {type(loss).__name__}. Leave out .item(). If it calls "
            f"torch.autograd.backward, which torch {torch.__version__} may not let others see, "
            "call loss.backward() instead."
        )
    if loss.numel() != 1 or not loss.is_floating_point():
        raise ValueError(
            f"{owner} needs a real scalar loss, but the closure returned {loss.dtype} of shape "
            f"{tuple(loss.shape)}. Take its mean, or give residuals to LevenbergMarquardt."
        )
    with torch.enable_grad():
        return loss.reshape(())


def disconnected(owner: str) -> RuntimeError:
    return RuntimeError(
        f"The closure's loss depends on none of the parameters of {owner}. Compute it outside "
        "torch.no_grad(), and return it without detach()."
    )


def detached(returned: Any) -> Any:
    return returned.detach() if isinstance(returned, Tensor) else returned
