"""How an optimizer scales its steps, and the sharpness at which they become unstable.

An optimizer steps by lr·P⁻¹·(its momentum). With P held fixed, it diverges on a quadratic once the
top eigenvalue of P⁻¹H exceeds a limit that depends on lr and the momentum alone (Cohen et al.,
"Adaptive Gradient Methods at the Edge of Stability", 2022).
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import SGD, Adagrad, Adam, AdamW, Optimizer, RMSprop

from torch_randnla.core.precision import wide
from torch_randnla.operators.shards import is_dtensor

Options = Mapping[str, Any]
Map = Callable[[Tensor], Tensor]

_TRAINERS_WRAPPERS = ("LightningOptimizer", "AcceleratedOptimizer")


class _Scaling(NamedTuple):
    """For one parameter: the reciprocal of the stability limit, and x ↦ P^(-1/2) x."""

    gain: float
    root: Map


def _diagonal(P: Any) -> Map:
    # A sharded parameter's state is gathered, since the operator takes whole vectors.
    root = (P.full_tensor() if is_dtensor(P) else P).rsqrt()
    return lambda x: x * root.to(x)


def _sgd(group: Options, state: Options) -> _Scaling | None:
    beta = group["momentum"]
    factor = 1 + 2 * beta if group["nesterov"] else 1 - group["dampening"] if beta else 1
    return _Scaling(float(group["lr"]) * factor / (2 + 2 * beta), lambda x: x)


def _adam(group: Options, state: Options) -> _Scaling | None:
    if "exp_avg_sq" not in state:
        return None
    (beta1, beta2), step = map(float, group["betas"]), state["step"]
    second = wide(state["max_exp_avg_sq" if group["amsgrad"] else "exp_avg_sq"])
    P = ((second / (1 - beta2**step)).sqrt() + group["eps"]) * (1 - beta1**step)
    return _Scaling(float(group["lr"]) * (1 - beta1) / (2 + 2 * beta1), _diagonal(P))


def _rmsprop(group: Options, state: Options) -> _Scaling | None:
    if "square_avg" not in state:
        return None
    second = wide(state["square_avg"])
    if group["centered"]:
        second = (second - wide(state["grad_avg"]).square()).clamp_min(0)
    P = second.sqrt() + group["eps"]
    return _Scaling(float(group["lr"]) / (2 + 2 * group["momentum"]), _diagonal(P))


def _adagrad(group: Options, state: Options) -> _Scaling | None:
    if not (step := float(state.get("step", 0))):
        return None
    rate = float(group["lr"]) / (1 + (step - 1) * group["lr_decay"])
    return _Scaling(rate / 2, _diagonal(wide(state["sum"]).sqrt() + group["eps"]))


_RULES = {SGD: _sgd, Adam: _adam, AdamW: _adam, RMSprop: _rmsprop, Adagrad: _adagrad}


def _own_root(optimizer: Any, p: Any, x: Tensor) -> Tensor:
    """P^(-1/2) x by the optimizer's own method, which wants x placed like the parameter."""
    if not is_dtensor(p):
        return optimizer.inverse_root(p, x.to(p.device))
    from torch.distributed.tensor import distribute_tensor

    sharded = distribute_tensor(x, p.device_mesh, p.placements)
    return optimizer.inverse_root(p, sharded).full_tensor()


def _scaling(optimizer: Any, group: Options, p: Tensor) -> _Scaling | None:
    """None for a parameter that has not been stepped yet."""
    # The state is a defaultdict, which indexing would change.
    state = optimizer.state.get(p, {})
    if not hasattr(optimizer, "inverse_root"):
        return next(f for kind, f in _RULES.items() if isinstance(optimizer, kind))(group, state)
    gain = float(group["lr"]) / optimizer.stability_limit(group)
    return _Scaling(gain, functools.partial(_own_root, optimizer, p)) if state else None


def _layers_of(optimizer: Any) -> tuple[Any, Any]:
    """The `Preconditioned` around an optimizer, if any, and the optimizer that takes the steps."""
    outer = None
    while True:
        if any(kind.__name__ in _TRAINERS_WRAPPERS for kind in type(optimizer).__mro__):
            optimizer = optimizer.optimizer
        elif hasattr(optimizer, "precondition"):
            outer, optimizer = optimizer, optimizer.optimizer
        else:
            return outer, optimizer


def _each(optimizers: Any) -> list[tuple[Any, Any]]:
    several = isinstance(optimizers, list | tuple)
    return [_layers_of(optimizer) for optimizer in (optimizers if several else [optimizers])]


def check_optimizers(optimizers: Any) -> None:
    """Refuse an optimizer whose preconditioner is not known."""
    if optimizers is None:
        raise ValueError('track="preconditioned_sharpness" needs the optimizer. Pass optimizer=.')
    for _, optimizer in _each(optimizers):
        ours = isinstance(optimizer, Optimizer) and hasattr(optimizer, "inverse_root")
        if not (ours or isinstance(optimizer, tuple(_RULES))):
            raise TypeError(
                f"The preconditioner of optimizer={type(optimizer).__name__} is not known. "
                '"preconditioned_sharpness" takes SGD, Adam, AdamW, RMSprop, Adagrad, '
                'SketchedShampoo, or Preconditioned around one of those. Track "sharpness" instead.'
            )


class StepScaling:
    """The preconditioner of the optimizers' present state, on the measured parameters.

    Where groups have different limits, each group's P is scaled so that the lowest limit holds for
    all. A parameter that no optimizer moves is left out.

    Attributes:
        ready: Whether any parameter has a preconditioner yet.
        limit: The stability limit; None at a learning rate of zero.
        outer: The `Preconditioned` optimizers, which transform gradients before P does.
    """

    def __init__(self, optimizers: Any, params: Sequence[Tensor]) -> None:
        check_optimizers(optimizers)
        self.params, layers = params, _each(optimizers)
        owners = {
            p: (optimizer, group)
            for _, optimizer in layers
            for group in optimizer.param_groups
            for p in group["params"]
        }
        if not any(p in owners for p in params):
            raise ValueError(
                "The optimizer holds none of the measured parameters. Pass the optimizer of this "
                "model, built on the model's own parameters and not on copies."
            )
        with torch.no_grad():
            self._scalings = [
                _scaling(*owners[p], p) if p in owners and p.requires_grad else None for p in params
            ]
        self.outer = [outer for outer, _ in layers if outer is not None]
        self._gain = max((found.gain for found in self._scalings if found), default=0.0)
        self.ready = any(self._scalings) and all(o.eigenvalues is not None for o in self.outer)
        self.limit = 1 / self._gain if self._gain else None

    def root(self, parts: Sequence[Tensor]) -> list[Tensor | None]:
        """P^(-1/2) times a vector, given as one tensor for each parameter."""
        return [
            found and found.root(x) * (found.gain / self._gain if self._gain else 1.0) ** 0.5
            for found, x in zip(self._scalings, parts, strict=True)
        ]

    def transformed(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """What the ``outer`` optimizers make of a gradient."""
        vectors = dict(zip(self.params, parts, strict=True))
        for outer in self.outer:
            vectors |= outer.precondition(vectors)
        return [vectors[p] for p in self.params]
