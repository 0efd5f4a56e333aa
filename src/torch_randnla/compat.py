"""Torch's private names outside the autograd graph, and the branches on its version.

Nothing else in the package but `autograd` may use a private name of torch. `make lint` checks that.
"""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import _C, Tensor, nn
from torch._functorch.utils import enable_single_level_autograd_function
from torch._utils import _flatten_dense_tensors, _unflatten_dense_tensors
from torch.autograd import forward_ad, profiler
from torch.autograd.function import _SingleLevelFunction
from torch.utils._python_dispatch import TorchDispatchMode

SingleLevelFunction: Any = _SingleLevelFunction
single_level_functions = enable_single_level_autograd_function
below_autograd = _C._AutoDispatchBelowAutograd
set_forward_grad = forward_ad._set_fwd_grad_enabled
flatten_tensors, unflatten_tensors = _flatten_dense_tensors, _unflatten_dense_tensors
foreach_add_ = torch._foreach_add_

#: Keeps an op out of compiled CUDA graphs. Torch has the tag from 2.8 on.
CUDAGRAPH_UNSAFE = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def l2_cache_bytes() -> int | None:
    """The size of one core's second-level cache, from torch or else from Linux."""
    if hasattr(torch.cpu, "get_capabilities"):
        return torch.cpu.get_capabilities().get("l2_cache_size")
    with contextlib.suppress(OSError, ValueError):
        size = Path("/sys/devices/system/cpu/cpu0/cache/index2/size").read_text()
        return int(size.strip().removesuffix("K")) << 10
    return None


# From torch 2.9 on, each backend and operation has a switch of its own. The two older switches
# remain, and reading one of them raises unless it agrees with the new ones.
_HAS_FP32_SWITCHES = hasattr(_C, "_get_fp32_precision_getter")
_MATMUL_SWITCHES = (("cuda", "matmul"), ("mkldnn", "matmul"), ("mkldnn", "conv"), ("mkldnn", "rnn"))
_CUDNN_SWITCHES = (("cuda", "conv"), ("cuda", "rnn"))
_Switches = tuple[tuple[str, str], ...]


def disable_tf32() -> list[Callable[[], object]]:
    """Make float32 products exact, and return the calls that undo it when made last to first."""
    undo: list[Callable[[], object]] = []
    old_matmul = torch.get_float32_matmul_precision, torch.set_float32_matmul_precision
    if _rounds(_MATMUL_SWITCHES, old_matmul[0], "highest"):
        undo += _make_exact(_MATMUL_SWITCHES, *old_matmul, "highest")
    # cuDNN rounds by default, which matters only where an accelerator is in use.
    if torch.cuda.is_initialized() or _C._get_privateuse1_backend_name() != "privateuseone":
        old_cudnn = _C._get_cudnn_allow_tf32, _C._set_cudnn_allow_tf32
        if _rounds(_CUDNN_SWITCHES, old_cudnn[0], False):
            undo += _make_exact(_CUDNN_SWITCHES, *old_cudnn, False)
    return undo


def _rounds(switches: _Switches, read_old: Callable[[], Any], exact: Any) -> bool:
    if not _HAS_FP32_SWITCHES:
        return bool(read_old() != exact)
    return any(_C._get_fp32_precision_getter(*name) in ("tf32", "bf16") for name in switches)


def _make_exact(
    switches: _Switches, read_old: Callable[[], Any], write_old: Callable[[Any], None], exact: Any
) -> list[Callable[[], object]]:
    undo: list[Callable[[], object]] = []
    switches = switches if _HAS_FP32_SWITCHES else ()
    for name in switches:
        value = _C._get_fp32_precision_getter(*name)
        _C._set_fp32_precision_setter(*name, "none")
        # A switch that followed a more general one must follow it again.
        own = "none" if _C._get_fp32_precision_getter(*name) == value else value
        undo.append(functools.partial(_C._set_fp32_precision_setter, *name, own))
        _C._set_fp32_precision_setter(*name, "ieee")
    try:
        old = read_old()
    except RuntimeError:
        old = True  # Only cuDNN's raises here, and it does so because it is still on.
    undo.append(functools.partial(write_old, old))
    write_old(exact)
    for name in switches:
        _C._set_fp32_precision_setter(*name, "ieee")
    return undo


def version_of(x: Tensor) -> int:
    """The number of times that ``x`` has been changed in place."""
    return x._version


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The live table of a module's buffers, in which one can be swapped with no hook running."""
    return module._buffers


def has_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    return bool(optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks)


function_mode_count, dispatch_mode_count = (
    _C._len_torch_function_stack,
    _C._len_torch_dispatch_stack,
)
#: Unlike ``with mode``, this sets none of torch's process-wide flags.
push_dispatch_mode = _C._push_on_torch_dispatch_stack


def pop_function_modes(remaining: int) -> None:
    while function_mode_count() > remaining:
        _C._pop_torch_function_stack()


def pop_dispatch_modes(remaining: int) -> None:
    while dispatch_mode_count() > remaining:
        _C._pop_torch_dispatch_stack(None)


class DispatchMode(TorchDispatchMode):
    """A dispatch mode whose first use does not import the compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def schemas_of(op: Any) -> list[Any]:
    """The signature of an op of ``torch.ops``, or those of all its overloads."""
    return list(op._schemas.values()) if hasattr(op, "overloads") else [op._schema]


def dropout_with_generator(x: Tensor, p: float, generator: torch.Generator) -> Any:
    """The result and the mask of ``native_dropout``, which takes no generator."""
    if x.is_cuda:
        return torch._fused_dropout(x, 1 - p, generator)
    mask = torch.empty_like(x, dtype=torch.bool).bernoulli_(1 - p, generator=generator)
    return x * mask * (1 / (1 - p)), mask


def is_transformed() -> bool:
    """Whether forward mode or a ``torch.func`` transform is active."""
    return forward_ad._current_level >= 0 or _C._are_functorch_transforms_active()


def is_followed(x: Tensor) -> bool:
    """Whether autograd or a function transform must see what is done with ``x``."""
    return (x.requires_grad and torch.is_grad_enabled()) or is_transformed()


def _keys(*names: str) -> int:
    keys = _C.DispatchKeySet(_C.DispatchKey.Undefined)
    for name in names:
        keys = keys.add(getattr(_C.DispatchKey, name))
    return keys.raw_repr()


# The dispatch keys of an ordinary tensor and of an ordinary thread, outside and inside inference
# mode. Lazy conjugates, wrappers, tracers and modes all add some.
_PLAIN_TENSORS = {
    _keys(device, f"Autocast{device}", *tracked)
    for device in ("CPU", "CUDA")
    for tracked in ((f"Autograd{device}", "ADInplaceOrView"), ())
}
_PLAIN_THREADS = {_keys("BackendSelect", "ADInplaceOrView"), _keys("BackendSelect")}


def is_plain(x: Tensor) -> bool:
    """Whether the dispatcher would do nothing with ``x`` but call the implementation."""
    return (
        not torch.compiler.is_compiling()
        and not (x.requires_grad and torch.is_grad_enabled())
        and not _C._has_torch_function_unary(x)
        and _C._dispatch_keys(x).raw_repr() in _PLAIN_TENSORS
        and _C._dispatch_tls_local_include_set().raw_repr() in _PLAIN_THREADS
        and forward_ad._current_level < 0
        and not profiler._is_profiler_enabled
    )
