"""A context in which any model's forward pass can be differentiated twice, and rightly.

PyTorch's fused operations often have no second derivative, and a few have a wrong one. Each is
replaced by the same function written in operations that have. The common layers are here.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd import attention, custom_ops, recurrences, roots, saturation  # noqa: F401
from torch_randnla.autograd.eager import run_eagerly

# These register replacements of their own.
from torch_randnla.autograd.linear import linear_as_product
from torch_randnla.autograd.rewriting import ForwardPass, replaces, rewrite
from torch_randnla.core.threads import OtherThreads
from torch_randnla.core.undo import Scope

__all__ = ["replaces", "twice_differentiable"]


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, trailing: int = 0) -> Tensor:
    ones = (1,) * trailing
    if weight is not None:
        x = x * weight.view(*weight.shape, *ones)
    return x if bias is None else x + bias.view(*bias.shape, *ones)


def _standardize(x: Tensor, dims: Sequence[int], eps: float) -> Tensor:
    centred = x - x.mean(tuple(dims), keepdim=True)
    return centred * (centred.square().mean(tuple(dims), keepdim=True) + eps).rsqrt()


# The fused norms have right second derivatives and wrong or missing third ones.
@replaces(F.layer_norm, torch.layer_norm, third_order=True)
def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    return _affine(_standardize(input, range(-len(normalized_shape), 0), eps), weight, bias)


@replaces(F.rms_norm, torch.rms_norm)
def _rms_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    eps: float | None = None,
) -> Tensor:
    eps = torch.finfo(torch.promote_types(input.dtype, torch.float32)).eps if eps is None else eps
    power = input.square().mean(tuple(range(-len(normalized_shape), 0)), keepdim=True)
    return _affine(input * (power + eps).rsqrt(), weight, None)


@replaces(F.group_norm, third_order=True)
def _group_norm(
    input: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor:
    x = _standardize(input.reshape(len(input), num_groups, -1), [2], eps)
    return _affine(x.view(input.shape), weight, bias, input.ndim - 2)


@replaces(F.batch_norm, third_order=True)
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


@replaces(F.instance_norm)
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


@replaces(torch._weight_norm)
def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    others = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    return v * (g / (v.square().sum(others, keepdim=True).sqrt() if others else v.abs()))


@replaces(F.embedding)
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


@replaces(F.embedding_bag)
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


@replaces(F.hardsigmoid)
def _hardsigmoid(input: Tensor, inplace: bool = False) -> Tensor:
    out = F.relu6(input + 3) / 6
    return input.copy_(out) if inplace else out


@replaces(F.adaptive_avg_pool2d)
def _adaptive_avg_pool2d(input: Tensor, output_size: Any) -> Tensor:
    # With the channels last, PyTorch's global pooling ends in as_strided, which hides the examples.
    if output_size in (1, (1, 1), [1, 1]) and input.ndim == 4:
        return input.mean((2, 3), keepdim=True)
    return F.adaptive_avg_pool2d(input, output_size)


@replaces(F.linear)
def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    out = linear_as_product(input, weight, bias)
    # An in-place activation on a view would hide the layer behind an opaque node of the graph.
    return torch.ops.aten._unsafe_view(out, out.shape) if out._is_view() else out


@contextlib.contextmanager
def twice_differentiable(forward: ForwardPass | None = None) -> Iterator[None]:
    """Run a forward pass so that its graph has true second derivatives, in this thread alone.

    Compiled code runs eagerly, and checkpointed code keeps its activations. ``forward`` holds the
    settings, and takes note of what happens. The default suits a pass that also trains.
    """
    with Scope():
        rewrite(forward or ForwardPass())
        run_eagerly()
        # Without a model in hand there is no telling whether it runs TorchScript.
        if forward.fused_attention if forward else not OtherThreads():
            attention.switch_off_fused_kernels()
        yield
