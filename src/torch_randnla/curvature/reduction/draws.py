"""Giving the parts of a batch the random draws that their examples had in the whole batch."""

import operator
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FACTORIES = {"rand", "randn", "randint", "rand_like", "randn_like", "randint_like"}
_SAMPLERS = {"normal", "bernoulli", "multinomial", "poisson", "binomial"}
_FILLS = {"normal_", "uniform_", "bernoulli_", "exponential_", "random_", "geometric_", "cauchy_"}
_RANDOM = _FACTORIES | _SAMPLERS | _FILLS | {"log_normal_", "_standard_gamma", "_sample_dirichlet"}
_DROPOUTS = {"alpha_dropout", "feature_alpha_dropout", "dropout", *(f"dropout{n}d" for n in "123")}
#: The position of ``dropout_p`` in the functions that hide their dropout.
_ATTENTIONS = {"multi_head_attention_forward": 10, "scaled_dot_product_attention": 4}

Part = Literal["first", "last"]


def _argument(args: Any, kwargs: Any, position: int, name: str, default: Any = None) -> Any:
    return args[position] if position < len(args) else kwargs.get(name, default)


def _range_of(name: str, args: Any, kwargs: Any) -> list[int]:
    """What bounds an integer draw. An index into a whole batch would be out of range in a part."""
    if name == "multinomial":
        return [_argument(args, kwargs, 0, "input").shape[-1]]
    bounded = name.startswith("randint") or name == "random_"
    return [x for x in (*args, *kwargs.values()) if bounded and isinstance(x, int)]


class SharedDraws(TorchFunctionMode):
    """Records the draws of a forward pass, or with ``whole`` repeats a part of another's.

    What cannot be repeated is switched off: dropout, and the noise of a Gumbel softmax. So are the
    statistics of batch normalization. None of them changes how a loss adds up.

    Attributes:
        normalizes: Whether the model asked for the statistics of its batch.
        complete: Whether every draw that was seen could be shared.
    """

    def __init__(self, whole: "SharedDraws | None" = None, part: Part = "first") -> None:
        super().__init__()
        self.draws: list[tuple[Tensor, list[int]]] = []
        self.normalizes, self.complete = False, True
        self._to_repeat, self._part = iter(whole.draws if whole else ()), part

    def _share(self, drawn: Tensor, bounds: list[int]) -> None:
        known, known_bounds = next(self._to_repeat, (None, None))
        if known is None:
            self.draws.append((drawn.detach().clone(), bounds))
            return
        fits = known.ndim == drawn.ndim and all(map(operator.le, drawn.shape, known.shape))
        if known_bounds != bounds or not fits:
            self.complete = False
            return
        for axis, (size, full) in enumerate(zip(drawn.shape, known.shape, strict=True)):
            known = known.narrow(axis, 0 if self._part == "first" else full - size, size)
        # Autograd must not notice: a Gamma variate's own derivative reads its value.
        drawn.data.copy_(known)

    def _batch_norm(self, args: Any, kwargs: Any) -> Tensor:
        names = ("input", "running_mean", "running_var", "weight", "bias", "training")
        x, mean, variance, weight, bias, training = (
            _argument(args, kwargs, k, name) for k, name in enumerate(names)
        )
        self.normalizes |= bool(training)
        if mean is None:
            mean, variance = x.new_zeros(x.shape[1]), x.new_ones(x.shape[1])
        return F.batch_norm(x, mean, variance, weight, bias)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if func is F.batch_norm:
            return self._batch_norm(args, kwargs)
        if name in _DROPOUTS:
            return _argument(args, kwargs, 0, "input")
        if name == "gumbel_softmax":
            logits = _argument(args, kwargs, 0, "logits")
            return torch.softmax(logits, _argument(args, kwargs, 4, "dim", -1))
        if (position := _ATTENTIONS.get(name)) is not None:
            if position < len(args):
                args = (*args[:position], 0.0, *args[position + 1 :])
            else:
                kwargs = kwargs | {"dropout_p": 0.0}
        self.complete &= name != "randperm"
        result = func(*args, **kwargs)
        if name in _RANDOM and isinstance(result, Tensor):
            self._share(result, _range_of(name, args, kwargs))
        return result
