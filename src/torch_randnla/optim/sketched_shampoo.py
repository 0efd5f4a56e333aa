"""A replacement for AdamW that whitens each weight matrix with sketched Kronecker factors."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.precision import full_precision, working_dtype
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.state import check_format
from torch_randnla.operators.shards import is_dtensor, local_part
from torch_randnla.optim.shampoo import adamw, matrices
from torch_randnla.optim.shampoo.axes import axes_of
from torch_randnla.optim.shampoo.batch import Batch, PaddedBatch, State, in_batches, padded_length
from torch_randnla.optim.shampoo.routing import ROUTES, Route, output_layer, route_of

FORMAT = 1
_NO_PLAN: tuple[None, list[Any]] = (None, [])


class SketchedShampoo(Optimizer):
    """Train a deep network in fewer steps than AdamW, at a small cost for each.

    The gradients of a weight matrix have a few strong directions on each side, which limit AdamW's
    learning rate. This optimizer tracks ``rank`` of them by randomized subspace iteration, and
    shrinks the momentum along them to the level of the rest. It then caps the largest
    singular values that remain, evens out the rows and columns, and gives the step the size of
    AdamW's, so that ``lr`` and ``weight_decay`` carry over. An m×n matrix costs O(mn·rank)
    operations a step, and about mn + (m + n)·rank numbers of state. Embeddings, the output layer
    and vectors are trained by AdamW.

    It follows Shampoo (Gupta, Koren and Singer, 2018), with the factors of KL-Shampoo (Lin et al.,
    2025) at low rank as in Sketchy (Feinberg et al., 2023), and the row and column scales of
    Adafactor (Shazeer and Stern, 2018). Its momentum is quasi-hyperbolic (Ma and Yarats, 2019).
    SOAP (Vyas et al., 2024), Muon (Jordan et al., 2024) and COSMOS (Liu et al., 2025) are its close
    relatives.

    Args:
        params: Parameters, named parameters or groups. Names make the routing surer. A group may
            set any of the arguments below.
        lr: The learning rate. Start from AdamW's. Default: 1e-3.
        betas: The decay of the momentum, and that of the second moment of the parameters that AdamW
            trains. Default: (0.9, 0.95).
        eps: AdamW's, for those parameters. Default: 1e-8.
        weight_decay: Decoupled, as in AdamW. Default: 1e-2.
        rank: The number of directions on each side, reduced where a side is too short for it.
            Default: about four times the square root of the shorter side.
        every: The steps between refreshes of the factors, after the first ten. Default: 4.
        factor_decay: The decay of the factors for each step. Default: 0.9.
        route: ``"matrix"`` preconditions a parameter as its first axis by all others, ``"stack"``
            as one such matrix for each index of its first axis, and ``"adamw"`` not at all. Vectors
            always go to AdamW. The choices made are in each group's ``"routes"``. Default:
            ``"auto"``, which decides from shapes and names.
        maximize: Ascend instead. Default: False.
        seed: Sets the bases that the iteration starts from. Default: a fixed seed, so that the
            ranks of a distributed job agree however they were seeded.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 2))
        >>> optimizer = rla.optim.SketchedShampoo(model.named_parameters(), lr=3e-3)
        >>> model(torch.randn(16, 8)).square().mean().backward()
        >>> optimizer.step()
        >>> optimizer.param_groups[0]["routes"]
        ['matrix', 'adamw', 'adamw', 'adamw']
    """

    _plan: tuple[list[Any] | None, list[tuple[int, Batch]]] = _NO_PLAN

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.95),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        *,
        rank: int | None = None,
        every: int = 4,
        factor_decay: float = 0.9,
        route: Literal["auto", "matrix", "stack", "adamw"] = "auto",
        maximize: bool = False,
        seed: Seed = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "rank": rank,
            "every": every,
            "factor_decay": factor_decay,
            "route": route,
            "maximize": maximize,
            "seed": 0 if seed is None else resolve_seed(seed),
        }
        super().__init__(params, defaults)
        self._route_output_layer()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add ``param_group``, whose parameters are routed by their own shapes and names."""
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            _check_group(group)
            group["seed"] = resolve_seed(group["seed"] or 0)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        # The version is kept here since torch.distributed.checkpoint saves no other keys.
        group["format"] = FORMAT
        named = zip(group["params"], _names(group), strict=True)
        group["routes"] = [route_of(p.shape, name, group["route"]) for p, name in named]

    def _route_output_layer(self) -> None:
        places = [(group, i) for group in self.param_groups for i in range(len(group["params"]))]
        shapes = [group["params"][i].shape for group, i in places]
        names = [name for group in self.param_groups for name in _names(group)]
        if (found := output_layer(shapes, names)) is not None:
            group, index = places[found]
            if group["route"] == "auto":
                group["routes"][index] = "adamw"

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters that have a gradient, without synchronizing with the device.

        A matrix whose gradient is not finite keeps its weights and statistics: see `skipped_steps`.

        Args:
            closure: Computes the gradients and returns the loss. Default: they are already there.

        Returns:
            What the closure returned, or None.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._update()
        return loss

    @full_precision
    def _update(self) -> None:
        # Planning raises all errors, so that a refused step has changed no weight.
        for index, batch in self._batches():
            for state in batch.states:
                state["step"] += 1
            if any(parameter.grad is not None for parameter in batch.parameters):
                method = matrices if "momentum" in batch.states[0] else adamw
                method.step(batch, self.param_groups[index])

    def _batches(self) -> list[tuple[int, Batch]]:
        """Each batch with the index of its group. They are kept while nothing has changed."""
        trained = [
            (index, id(p), p.shape)
            for index, group in enumerate(self.param_groups)
            for p in group["params"]
            if _is_trained(p)
        ]
        planned_for, batches = self._plan
        if trained != planned_for or not all(batch.owns(self.state) for _, batch in batches):
            # Letting go of the old batches first keeps the state from being held twice.
            self._plan = _NO_PLAN
            batches = []
            for index, group in enumerate(self.param_groups):
                batches += [(index, batch) for batch in self._batches_of(group)]
            self._plan = trained, batches
        return batches

    def _batches_of(self, group: dict[str, Any]) -> Iterator[Batch]:
        alike, short = defaultdict(list), defaultdict(list)
        for p, route in _routed(group):
            if _is_trained(p):
                axes = axes_of(p, route)
                state = self.state[p] = self.state.get(p) or _initial_state(p, route, group)
                if route == "adamw" and (length := padded_length(p)):
                    short[length, p.dtype, p.device].append(p)
                    continue
                shapes = tuple(sorted((k, v.shape) for k, v in state.items() if k != "step"))
                alike[axes, p.dtype, p.device, local_part(p).shape, state["step"], shapes].append(p)
        for (axes, *_), parameters in alike.items():
            for part in in_batches(parameters):
                yield Batch(part, [self.state[p] for p in part], axes)
        for parameters in short.values():
            yield PaddedBatch(parameters, [self.state[p] for p in parameters])

    def skipped_steps(self) -> int:
        """The most steps that any parameter has skipped since its gradient was NaN or Inf.

        A norm whose square overflows counts as Inf. This call waits for the device.
        """
        counts = [state["skipped"].flatten().cpu() for state in self.state.values() if state]
        return int(torch.cat(counts).max()) if counts else 0

    @torch.no_grad()
    @full_precision
    def inverse_root(self, parameter: Tensor, tensor: Tensor) -> Tensor:
        """Apply P^(-1/2), where P is the present preconditioner of one parameter.

        The map is symmetric, and a step is about ``-lr`` P⁻¹ times the momentum. For a matrix, P⁻¹
        is the symmetric form of the step's map, with the row and column scales on both sides of the
        factors, and without the cap on singular values, which is not linear. It includes the factor
        by which looking ahead of the momentum amplifies an oscillation, so that `stability_limit`
        holds for all parameters alike.

        Args:
            parameter: One of this optimizer's parameters.
            tensor: A tensor of its shape, and sharded like it.

        Returns:
            A new tensor like ``tensor``, which is zero if the parameter has taken no step.
        """
        found = [(g, route) for g in self.param_groups for p, route in _routed(g) if p is parameter]
        if not found:
            raise ValueError("This parameter is not one of the optimizer's.")
        if tensor.shape != parameter.shape or is_dtensor(tensor) != is_dtensor(parameter):
            raise ValueError(
                f"tensor must have the parameter's shape, {tuple(parameter.shape)}, and be sharded "
                f"like it, but is a {type(tensor).__name__} of shape {tuple(tensor.shape)}."
            )
        (group, route), state = found[0], self.state.get(parameter)
        result = torch.zeros_like(tensor)
        if state:
            x = local_part(tensor).to(working_dtype(parameter.dtype))
            if route == "adamw":
                x = adamw.inverse_root(state, group, x)
            else:
                x = matrices.inverse_root(state, axes_of(parameter, route), group, x)
            local_part(result).copy_(x)
        return result

    def stability_limit(self, group: dict[str, Any]) -> float:
        """The value of lr·λ_max(P^(-1/2) H P^(-1/2)) above which a quadratic loss diverges.

        It is 2(1 + β)/(1 − β) for the momentum β of ``group``, as for Adam (Cohen et al., 2022).
        """
        beta = group["betas"][0]
        return 2 * (1 + beta) / (1 - beta)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to resume bit for bit. It warns if any steps were skipped."""
        if skipped := self.skipped_steps():
            warnings.warn(
                f"SketchedShampoo has skipped up to {skipped} steps of a parameter whose gradient "
                "was NaN or Inf. Find their source with torch.autograd.detect_anomaly().",
                RuntimeWarning,
                stacklevel=2,
            )
        return {**super().state_dict(), "format": FORMAT}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict`, on any device. A state that is refused changes nothing."""
        states: dict[Tensor, State] = {}

        # Torch would round the statistics to the precision of a half-precision parameter. So they
        # are taken out after the user's own hooks have run, and put in place before the next ones.
        def take_out(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            states.update(_restored_states(self.param_groups, saved))
            return {**saved, "state": {}}

        with (
            self.register_load_state_dict_pre_hook(take_out),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(states), True),
        ):
            super().load_state_dict(state_dict)
        self._plan = _NO_PLAN


def _names(group: dict[str, Any]) -> list[str]:
    return group.get("param_names") or [""] * len(group["params"])


def _routed(group: dict[str, Any]) -> Iterator[tuple[Tensor, Route]]:
    if len(group["params"]) != len(group["routes"]):
        raise ValueError(
            "The parameters of a group have changed since SketchedShampoo routed them. Build the "
            "optimizer after wrapping the model, and add parameters with add_param_group."
        )
    for parameter, route in zip(group["params"], group["routes"], strict=True):
        if route != "adamw" and parameter.ndim < 2:
            raise ValueError(
                "A matrix has been flattened since SketchedShampoo routed it, as FSDP1 and "
                "DeepSpeed do. Shard the model with torch.distributed.fsdp.fully_shard instead."
            )
        yield parameter, route


def _initial_state(parameter: Tensor, route: Route, group: dict[str, Any]) -> State:
    if route == "adamw":
        return adamw.initial_state(parameter)
    return matrices.initial_state(parameter, route, group)


def _is_trained(parameter: Tensor) -> bool:
    """One that has no gradient yet counts too, since a distributed checkpoint needs its state."""
    return parameter.numel() > 0 and (parameter.requires_grad or parameter.grad is not None)


def _check_group(group: dict[str, Any]) -> None:
    check_real("lr", group["lr"])
    check_real("weight_decay", group["weight_decay"])
    check_real("eps", group["eps"], strict=True)
    check_int("every", group["every"])
    check_choice("route", group["route"], ROUTES)
    if group["rank"] is not None:
        check_int("rank", group["rank"])
    if not isinstance(group["betas"], tuple | list) or len(group["betas"]) != 2:
        raise ValueError(f"betas must be a pair of numbers, but got {group['betas']!r}.")
    decays = zip(("betas[0]", "betas[1]"), group["betas"], strict=True)
    for name, decay in (*decays, ("factor_decay", group["factor_decay"])):
        if check_real(name, decay) >= 1:
            raise ValueError(f"{name} must be below 1, but got {decay}.")
    for parameter in group["params"]:
        if parameter.is_complex() or parameter.layout != torch.strided:
            raise TypeError(
                "SketchedShampoo needs real, dense parameters, but got one of dtype "
                f"{parameter.dtype} and layout {parameter.layout}. Give it to torch.optim.AdamW."
            )


def _restored_states(groups: list[dict[str, Any]], saved: dict[str, Any]) -> dict[Tensor, State]:
    """Checked copies of the saved states, each on the device of its parameter."""
    saved_groups = saved.get("param_groups") or [None]
    for group in (*saved_groups, *([saved] if "format" in saved else [])):
        check_format("SketchedShampoo", group, FORMAT)
    keys = [key for group in saved_groups for key in group["params"]]
    parameters = [parameter for group in groups for parameter in group["params"]]
    states = {}
    # Torch itself refuses groups of other sizes.
    for key, parameter in zip(keys, parameters, strict=False):
        if state := saved["state"].get(key):
            shape = state["momentum" if "momentum" in state else "exp_avg"].shape
            if shape != parameter.shape:
                raise ValueError(
                    f"The state of parameter {key} has shape {tuple(shape)}, but the parameter has "
                    f"{tuple(parameter.shape)}. Build the optimizer on the same model."
                )
            like = {"device": parameter.device, "dtype": working_dtype(parameter.dtype)}
            states[parameter] = {
                name: int(value) if name == "step" else value.to(**like, copy=True).contiguous()
                for name, value in state.items()
            }
    return states
