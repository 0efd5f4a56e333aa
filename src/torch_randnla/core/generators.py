"""Fixing the random draws of a user's code, without moving the generators that training uses.

The global generators belong to the whole process. A thread that is alone seeds them and puts them
back. Beside other threads it leaves them alone, and hands torch's random ops private generators
that give the same numbers.
"""

import contextlib
import functools
import os
import random
import re
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_randnla.compat import (
    DispatchMode,
    dispatch_mode_count,
    dropout_with_generator,
    pop_dispatch_modes,
    push_dispatch_mode,
    schemas_of,
)
from torch_randnla.core.threads import OtherThreads
from torch_randnla.core.undo import Scope, on_exit, push_mode, set_until_exit

_CPU = torch.device("cpu")
#: Matches the names of the torch functions that draw, or that call others which do.
_MAY_DRAW = re.compile(
    "rand|dropout|bernoulli|normal(_|$)|uniform|nomial|poisson$|exponential|geometric|cauchy|"
    "standard_gamma|dirichlet|gumbel|rrelu|fractional|orthogonal|sparse_$|lowrank|lobpcg|"
    "attention|lstm|gru|rnn"
)


def _indexed(device: torch.device) -> torch.device:
    if device.type == "cpu":
        return _CPU
    if device.index is not None:
        return device
    current = getattr(torch.get_device_module(device), "current_device", int)
    return torch.device(device.type, current())


def _global_state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def set_global_states(states: Mapping[torch.device, Tensor]) -> None:
    for device, state in states.items():
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(device).set_rng_state(state, device)


def current_states(devices: Iterable[torch.device] = ()) -> dict[torch.device, Tensor]:
    """The states from which this thread would draw next, on the CPU and on these devices."""
    private, chosen = _THREAD.private, {_CPU, *(_indexed(d) for d in devices if d.type != "meta")}
    if private is None or private.given_up:
        return {device: _global_state(device) for device in chosen}
    return {device: private.on(device).get_state() for device in chosen}


class PrivateGenerators:
    """A generator for each device, which starts from its entry in ``states`` or else from ``seed``.

    Attributes:
        given_up: Whether the user's code has taken charge of the global generator, which then
            serves the remaining draws.
    """

    def __init__(self, states: Mapping[torch.device, Tensor] | None = None, seed: int = 0) -> None:
        self._starts, self._seed = states or {}, seed
        self._made: dict[torch.device, torch.Generator] = {}
        self._process, self.given_up = os.getpid(), False

    def take_over(self) -> None:
        """Begin to stand in for the global generator."""
        self._others, self._global = OtherThreads(), torch.get_rng_state()

    def on(self, device: torch.device) -> torch.Generator:
        if (device := _indexed(device)) not in self._made:
            self._made[device] = generator = torch.Generator(device).manual_seed(self._seed)
            if device in self._starts:
                generator.set_state(self._starts[device])
        return self._made[device]

    def states(self) -> dict[torch.device, Tensor]:
        """Where each generator stands now."""
        return {**self._starts, **{device: g.get_state() for device, g in self._made.items()}}

    def serve(self) -> bool:
        """Whether the next draw is theirs. It is not in a DataLoader's worker, which is seeded."""
        if not self.given_up and self._others.have_slept():
            # Nobody else can have moved it, so the user's code has called manual_seed.
            moved = not torch.equal(self._global, torch.get_rng_state())
            self.given_up = moved and self._others.have_slept()
        return not self.given_up and self._process == os.getpid()


class _Thread(threading.local):
    private: PrivateGenerators | None = None
    devices: frozenset[torch.device] = frozenset()


_THREAD = _Thread()


def _device_of(args: Any, kwargs: Mapping[str, Any]) -> torch.device:
    tensors = (x.device for x in args if isinstance(x, Tensor))
    return kwargs.get("device") or next(tensors, _CPU)


def _like(name: str, generator: torch.Generator, x: Tensor, *bounds: Any, **options: Any) -> Tensor:
    """``rand_like`` and its kin, which take a generator only in recent versions of torch."""
    out = torch.empty_like(x, **options)
    if name == "randint_like":
        return out.random_(*map(int, bounds), generator=generator)
    return (out.normal_ if name == "randn_like" else out.uniform_)(generator=generator)


def _dropout(generator: torch.Generator, x: Tensor, p: float, train: bool | None) -> Any:
    if train is False or not 0 < p < 1:
        kept = train is False or p == 0
        return x * kept, torch.full_like(x, kept, dtype=torch.bool)
    return dropout_with_generator(x, p, generator)


class _GiveGenerator(DispatchMode):
    """Passes this thread's private generator to each random op that has none."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, private = kwargs or {}, _THREAD.private
        if torch.Tag.nondeterministic_seeded not in op.tags or private is None:
            return op(*args, **kwargs)
        device, name = _device_of(args, kwargs), op.overloadpacket.__name__
        given = any(isinstance(x, torch.Generator) for x in (*args, *kwargs.values()))
        if given or device.type == "meta" or not private.serve():
            return op(*args, **kwargs)
        generator = private.on(device)
        if name == "native_dropout":
            return _dropout(generator, *args)
        if name.endswith("_like"):
            return _like(name, generator, *args, **kwargs)
        if _takes_generator(op.overloadpacket):
            return op.overloadpacket(*args, **kwargs | {"generator": generator})
        return op(*args, **kwargs)


# Torch 2.6 crashes when it pops a dispatch mode to which nothing else refers.
_GIVE_GENERATOR = _GiveGenerator()


@functools.cache
def _takes_generator(packet: Any) -> bool:
    return any("Generator" in str(schema) for schema in schemas_of(packet))


@functools.lru_cache(maxsize=4096)
def _may_draw(function: Any) -> bool:
    foreign = (getattr(function, "__module__", None) or "").startswith("torch._ops.")
    return foreign or bool(_MAY_DRAW.search(getattr(function, "__name__", "")))


class _WatchDraws(TorchFunctionMode):
    """Enters `_GiveGenerator`, which is far slower, only around the functions that may draw."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not _may_draw(func):
            return func(*args, **(kwargs or {}))
        with Scope():
            watch_every_op()
            return func(*args, **(kwargs or {}))


def watch_every_op() -> None:
    """Until the `Scope` ends, serve the draws of TorchScript too, which no function mode sees."""
    if _THREAD.private is not None:
        on_exit(pop_dispatch_modes, dispatch_mode_count())
        push_dispatch_mode(_GIVE_GENERATOR)


def _draw_from(generators: PrivateGenerators) -> None:
    generators.take_over()
    if _THREAD.private is None:
        push_mode(_WatchDraws())
    set_until_exit(_THREAD, "private", generators)


@contextlib.contextmanager
def drawing_from(generators: PrivateGenerators) -> Iterator[None]:
    """Torch's random functions use these generators inside, in this thread alone."""
    with Scope():
        _draw_from(generators)
        yield


class _GlobalStates:
    """The global generators of torch, Python and NumPy, as they stand now."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self.others = OtherThreads()
        self.numpy: Any = sys.modules.get("numpy.random")
        self.of_numpy: Any = self.numpy.get_state(legacy=False) if self.numpy else {}
        if self.numpy and self.of_numpy["bit_generator"] == "MT19937":
            # NumPy reads the key back entry by entry, which is far faster from a list.
            self.of_numpy["state"]["key"] = self.of_numpy["state"]["key"].tolist()
        self.of_python = random.getstate()
        self.of_torch = {d: _global_state(d) for d in {_CPU, *devices} if d.type != "meta"}

    def seed(self, seed: int) -> None:
        random.seed(seed)
        if self.numpy:
            self.numpy.seed(seed % 2**32)
        for device in self.of_torch:
            set_global_states({device: torch.Generator(device).manual_seed(seed).get_state()})

    def restore(self) -> None:
        # If another thread has drawn since, going back would give it the same numbers again.
        if self.others.have_slept():
            random.setstate(self.of_python)
            if self.numpy:
                self.numpy.set_state(self.of_numpy)
            set_global_states(self.of_torch)


def guard_devices(devices: Iterable[torch.device]) -> None:
    """Until the `Scope` ends, `seeded` covers these devices without being told."""
    set_until_exit(_THREAD, "devices", _THREAD.devices.union(devices))


@contextlib.contextmanager
def seeded(seed: int, devices: Iterable[torch.device] = ()) -> Iterator[None]:
    """Fix this thread's draws inside by ``seed``, and leave the global generators as they were.

    Python's and NumPy's have no private form. Beside other threads they are not seeded, and they
    are put back only if those threads have slept.
    """
    with Scope():
        before = _GlobalStates(_THREAD.devices.union(devices))
        on_exit(before.restore)
        if before.others or _THREAD.private is not None:
            _draw_from(PrivateGenerators(seed=seed))
        else:
            before.seed(seed)
        yield
