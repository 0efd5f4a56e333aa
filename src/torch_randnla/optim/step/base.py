"""What the optimizers share of the ``torch.optim`` contract: options, randomness and saving."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_randnla.core.group import Group
from torch_randnla.core.random import Seed, private_seed
from torch_randnla.core.state import check_format
from torch_randnla.optim.step.layout import check_parameters

FORMAT = 1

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
    # Entries of the memory that describe the curvature of the present parameters.
    _LASTING: ClassVar[tuple[str, ...]] = ("step", "seed", "draws")
    # Attributes that a copy takes along, and those that it cannot.
    _COPIED: ClassVar[tuple[str, ...]] = ()
    _DROPPED: ClassVar[tuple[str, ...]] = ("_group",)

    def _start_memory(self, seed: Seed, group: Any) -> None:
        self._memory: Memory = {"step": 0, "seed": private_seed(seed), "draws": 0}
        self._group = Group(group).group

    def _forget_curvature(self, memory: Memory) -> Memory:
        return {key: memory[key] for key in self._LASTING if key in memory}

    def _check_group(self, group: dict[str, Any]) -> None:
        check_parameters(self._name, group["params"])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The curvature learnt so far is discarded."""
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

    def _torch_state(self) -> dict[str, Any]:
        return super().state_dict()

    def _load_torch_state(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to resume bit for bit, loadable with ``weights_only=True``."""
        own = {"optimizer": self._name, "shapes": self._shapes(), **copy.deepcopy(self._memory)}
        return {**self._torch_state(), "format": FORMAT, "curvature": own}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`. A state that is refused changes nothing."""
        check_format(self._name, state_dict, FORMAT)
        own = state_dict.get("curvature")
        if not isinstance(own, Mapping) or not {"step", "seed", "draws"} <= set(own):
            raise ValueError(f"This saved {self._name} is incomplete: it lacks its curvature.")
        memory = copy.deepcopy(dict(own))
        if (saved := memory.pop("optimizer", None)) != self._name:
            raise ValueError(f"The state is that of a {saved}, not of a {self._name}.")
        if (shapes := memory.pop("shapes", None)) != self._shapes():
            raise ValueError(
                f"The state is for parameters of shapes {shapes}, but these have "
                f"{self._shapes()}. Build the optimizer on the same model."
            )
        rest = {k: v for k, v in state_dict.items() if k not in ("format", "curvature")}
        self._load_torch_state(rest)
        self._memory = memory

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("_memory", *self._COPIED)}
        return {**super().__getstate__(), **kept, **dict.fromkeys(self._DROPPED)}


def recall(memory: Memory, key: str, like: Any) -> Tensor | None:
    """A remembered tensor, in the dtype and on the device that the parameters now have."""
    value: Tensor | None = memory.get(key)
    return None if value is None else value.to(dtype=like.dtype, device=like.device)


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
