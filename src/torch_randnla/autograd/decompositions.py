"""A context in which any model's forward pass can be differentiated twice, and rightly.

PyTorch's fused operations often have no second derivative, and a few have a wrong one. Each is
replaced by the same function written in operations that have.
"""

import contextlib
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
import torch.utils.checkpoint
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils.hooks import RemovableHandle


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, trailing: int = 0) -> Tensor:
    ones = (1,) * trailing
    if weight is not None:
        x = x * weight.view(*weight.shape, *ones)
    return x if bias is None else x + bias.view(*bias.shape, *ones)


def _standardize(x: Tensor, dims: Sequence[int], eps: float) -> Tensor:
    centred = x - x.mean(tuple(dims), keepdim=True)
    return centred * (centred.square().mean(tuple(dims), keepdim=True) + eps).rsqrt()


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    return _affine(_standardize(input, range(-len(normalized_shape), 0), eps), weight, bias)


def _rms_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    eps: float | None = None,
) -> Tensor:
    eps = torch.finfo(torch.promote_types(input.dtype, torch.float32)).eps if eps is None else eps
    power = input.square().mean(tuple(range(-len(normalized_shape), 0)), keepdim=True)
    return _affine(input * (power + eps).rsqrt(), weight, None)


def _group_norm(
    input: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    x = _standardize(input.reshape(len(input), num_groups, -1), [2], eps)
    return _affine(x.view(input.shape), weight, bias, input.ndim - 2)


def _batch_norm(
    input: Tensor,
    running_mean: Tensor,
    running_var: Tensor,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    if training:
        x = _standardize(input, [0, *range(2, input.ndim)], eps)
    else:
        scale = (running_var + eps).rsqrt()
        x = _affine(input, scale, -running_mean * scale, input.ndim - 2)
    return _affine(x, weight, bias, input.ndim - 2)


def _instance_norm(
    input: Tensor,
    running_mean: Any = None,
    running_var: Any = None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    use_input_stats: bool = True,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor:
    if use_input_stats:
        if running_mean is not None:
            F.instance_norm(input.detach(), running_mean, running_var, momentum=momentum, eps=eps)
        return _group_norm(input, input.shape[1], weight, bias, eps)
    return _batch_norm(input, running_mean, running_var, weight, bias, eps=eps)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    others = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    return v * (g / (v.square().sum(others, keepdim=True).sqrt() if others else v.abs()))


def _embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Tensor:
    # max_norm writes to the weight, and the last two options change only how it is updated.
    weight = weight if max_norm is None else weight.clone()
    return F.embedding(input, weight, padding_idx, max_norm, norm_type)


def _embedding_bag(
    input: Tensor, weight: Tensor, offsets: Tensor | None = None, **options: Any
) -> Tensor:
    if offsets is None:
        offsets = torch.arange(len(input), device=input.device) * input.shape[1]
    elif options["include_last_offset"]:
        offsets = offsets[:-1]
    ids, padding = input.flatten(), options["padding_idx"]
    rows = _embedding(ids, weight, padding, options["max_norm"], options["norm_type"])
    if options["per_sample_weights"] is not None:
        rows = rows * options["per_sample_weights"].reshape(-1, 1)
    bags = torch.bucketize(torch.arange(len(ids), device=ids.device), offsets, right=True) - 1
    if padding is not None:
        kept = ids != padding % len(weight)
        rows, bags = rows[kept], bags[kept]
    how = {"sum": "sum", "mean": "mean", "max": "amax"}[options["mode"]]
    out = rows.new_zeros(len(offsets), rows.shape[1])
    return out.scatter_reduce(0, bags[:, None].expand_as(rows), rows, how, include_self=False)


def _hardsigmoid(input: Tensor, inplace: bool = False) -> Tensor:
    out = F.relu6(input + 3) / 6
    return input.copy_(out) if inplace else out


def _adaptive_avg_pool2d(input: Tensor, output_size: Any) -> Tensor:
    # With the channels last, PyTorch's global pooling ends in as_strided, which hides the examples.
    if output_size in (1, (1, 1), [1, 1]) and input.ndim == 4:
        return input.mean((2, 3), keepdim=True)
    return F.adaptive_avg_pool2d(input, output_size)


def _linear(*args: Any, **kwargs: Any) -> Tensor:
    out = F.linear(*args, **kwargs)
    # An in-place activation on a view would hide the layer behind an opaque node of the graph.
    return torch.ops.aten._unsafe_view(out, out.shape) if out._is_view() else out


def _unfused(recurrence: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        backends: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
        before = [backend.enabled for backend in backends]
        try:
            for backend in backends:
                backend.enabled = False
            return recurrence(*args, **kwargs)
        finally:
            for backend, enabled in zip(backends, before, strict=True):
                backend.enabled = enabled

    return call


_SECOND_ORDER: dict[Any, Callable[..., Any]] = {
    torch._weight_norm: _weight_norm,
    F.rms_norm: _rms_norm,
    torch.rms_norm: _rms_norm,
    F.instance_norm: _instance_norm,
    F.embedding: _embedding,
    F.embedding_bag: _embedding_bag,
    F.hardsigmoid: _hardsigmoid,
    F.linear: _linear,
    F.adaptive_avg_pool2d: _adaptive_avg_pool2d,
    **{rnn: _unfused(rnn) for rnn in (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)},
}
# The fused norms have right second derivatives and wrong or missing third ones.
_THIRD_ORDER: dict[Any, Callable[..., Any]] = {
    **_SECOND_ORDER,
    F.layer_norm: _layer_norm,
    torch.layer_norm: _layer_norm,
    F.group_norm: _group_norm,
    F.batch_norm: _batch_norm,
}


def replaces(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate a function that runs in place of these torch functions during a measurement.

    It gets their arguments as they were passed. The torch functions that it calls are not replaced.
    """

    def register(replacement: Callable[..., Any]) -> Callable[..., Any]:
        for table in (_SECOND_ORDER, _THIRD_ORDER):
            table.update(dict.fromkeys(functions, replacement))
        return replacement

    return register


class _Rewrite(TorchFunctionMode):
    def __init__(self, table: dict[Any, Callable[..., Any]]) -> None:
        super().__init__()
        self.table = table

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.table.get(func, func)(*args, **(kwargs or {}))


class _NoCheckpoints:
    """Makes ``checkpoint`` call its function plainly. No torch function mode sees that call.

    The patches stand while any thread is inside, and act only on those threads.
    """

    def __init__(self) -> None:
        self.lock, self.patches = threading.Lock(), contextlib.ExitStack()
        self.inside: list[int] = []

    def _patch(self, owner: Any, name: str, plainly: Callable[..., Any]) -> None:
        original, own = getattr(owner, name), name in vars(owner)

        def patched(*args: Any, **kwargs: Any) -> Any:
            return (plainly if threading.get_ident() in self.inside else original)(*args, **kwargs)

        undo: Any = (setattr, owner, name, original) if own else (delattr, owner, name)
        self.patches.callback(*undo)
        setattr(owner, name, patched)

    def __enter__(self) -> None:
        module: Any = torch.utils.checkpoint
        with self.lock:
            if not self.inside and hasattr(module, "_checkpoint_impl"):
                self._patch(module, "_checkpoint_impl", lambda f, args, kw, **_: f(*args, **kw))
            elif not self.inside:
                # Before torch 2.14, each kind of checkpoint has an entry of its own.
                self._patch(module.CheckpointFunction, "apply", lambda f, _, *args: f(*args))
                generator = "_checkpoint_without_reentrant_generator"
                self._patch(module, generator, lambda *args, **kwargs: iter([None]))
            self.inside.append(threading.get_ident())

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.inside.remove(threading.get_ident())
            if not self.inside:
                self.patches.close()


_NO_CHECKPOINTS = _NoCheckpoints()


@contextlib.contextmanager
def twice_differentiable(third_order: bool = False, hooks: bool = True) -> Iterator[None]:
    """Run a forward pass so that its graph has true second derivatives, or third ones too.

    Compiled code runs eagerly, and checkpointed code keeps its activations. With
    ``hooks=False``, gradient hooks that the pass puts on its tensors are left off.
    """
    table = _THIRD_ORDER if third_order else _SECOND_ORDER
    if not hooks:
        table = {**table, Tensor.register_hook: lambda x, hook: RemovableHandle(OrderedDict())}
    with contextlib.ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(_NO_CHECKPOINTS)
        stack.enter_context(_Rewrite(table))
        yield
