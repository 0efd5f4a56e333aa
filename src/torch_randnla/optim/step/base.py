"""What the optimizers share of the ``torch.optim`` contract: options, randomness and saving."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_randnla.core.group import Group
from torch_randnla.core.random import Seed, private_seed
from torch_randnla.optim.step.layout import check_parameters
from torch_randnla.optim.step.saving import KEY, check_memory, packed, unpacked

Memory: TypeAlias = dict[str, Any]
Check: TypeAlias = Callable[[str, Any], Any]


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


class CurvatureOptimizer(Optimizer):
    """An optimizer whose state spans all its parameters.

    That state is ``_memory``. It is saved beside ``state`` and not in it, where loading would cast
    it to the dtype of one parameter. A step works on a copy and puts that in place at its end, so a
    step that raises changes nothing.
    """

    _name: ClassVar[str]
    # Entries of the memory that outlast a change of the parameters, and those that go together.
    _LASTING: ClassVar[tuple[str, ...]] = ("step", "seed", "draws")
    _TOGETHER: ClassVar[tuple[tuple[str, ...], ...]] = ()
    # Attributes that a copy takes along, and those that it cannot.
    _COPIED: ClassVar[tuple[str, ...]] = ()
    _DROPPED: ClassVar[tuple[str, ...]] = ("_group",)

    def _start_memory(self, seed: Seed, group: Any) -> None:
        self._memory: Memory = {"step": 0, "seed": private_seed(seed), "draws": 0}
        self._group = Group(group).group
        # A flattened distributed checkpoint restores only the keys that a group has.
        self.param_groups[0].setdefault(KEY, None)

    def _warn_once_of(self, doubt: str) -> None:
        if doubt and not vars(self).get("_warned"):
            self._warned = True
            warnings.warn(
                f"{self._name} takes the mean of the ranks' losses, because {doubt}. To weigh them "
                "by their data, call step(closure, examples=len(batch)).",
                stacklevel=2,
            )

    def _has_zero_rates(self) -> bool:
        """A distributed checkpoint sets them so, and calls a bare step() to create the state."""
        return not any(group.get("lr", 1) for group in self.param_groups)

    def _forget_curvature(self, memory: Memory) -> Memory:
        return {key: memory[key] for key in self._LASTING if key in memory}

    def _check_group(self, group: dict[str, Any]) -> None:
        check_parameters(self._name, group["params"])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add the parameters of ``param_group``. The curvature learnt so far is discarded."""
        self._add_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        if hasattr(self, "_memory"):
            self._memory = self._forget_curvature(self._memory)

    def _add_group(self, group: dict[str, Any]) -> None:
        super().add_param_group(group)

    def _shapes(self) -> list[list[int]]:
        return [list(p.shape) for group in self.param_groups for p in group["params"]]

    def _torch_owner(self) -> Optimizer:
        """The optimizer that holds ``state`` and ``param_groups``."""
        return self

    def _torch_state(self) -> dict[str, Any]:
        return super().state_dict()

    def _load_torch_state(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to resume bit for bit, loadable with ``weights_only=True``."""
        own = {"optimizer": self._name, "shapes": self._shapes(), **copy.deepcopy(self._memory)}
        params = (p for group in self.param_groups for p in group["params"])
        self.param_groups[0].setdefault(KEY, None)
        return packed(self._torch_state(), own, next(params, torch.empty(0)).device)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`. A state that is refused changes nothing."""
        rest, own = unpacked(self._name, state_dict, self._memory)
        memory = copy.deepcopy(own)
        if (saved := memory.pop("optimizer")) != self._name:
            raise ValueError(f"The state is that of a {saved}, not of a {self._name}.")
        if (shapes := memory.pop("shapes")) != self._shapes():
            raise ValueError(
                f"The state is for parameters of shapes {shapes}, but these have "
                f"{self._shapes()}. Build the optimizer on the same model."
            )
        check_memory(self._name, memory, shapes, self._TOGETHER)
        owner = self._torch_owner()
        before = owner.state, owner.param_groups, self._memory
        try:
            self._load_checked(rest)
            self._memory = memory
        except BaseException:
            # Torch loads into new containers, so the old ones are whole.
            owner.state, owner.param_groups, self._memory = before
            raise

    def _load_checked(self, state: dict[str, Any]) -> None:
        options = set(self.defaults).intersection(*self.param_groups)
        refusal = (
            f"The state is not that of this {type(self._torch_owner()).__name__}: it lacks {{}}. "
            "Build the optimizer as the one that was saved."
        )
        try:
            self._load_torch_state(state)
        except KeyError as error:
            raise ValueError(refusal.format(error)) from error
        for group in self.param_groups:
            if missing := options - set(group):
                raise ValueError(refusal.format(", ".join(sorted(missing))))
            self._check_group(group)

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_memory", *self._COPIED)}
        return {**super().__getstate__(), **kept, **dict.fromkeys(self._DROPPED)}


def recall(memory: Memory, key: str, like: Any) -> Tensor | None:
    """A remembered tensor, in the dtype and on the device that the parameters now have."""
    value: Tensor | None = memory.get(key)
    return None if value is None else value.to(dtype=like.dtype, device=like.device)


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
