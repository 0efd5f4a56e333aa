"""A simulated accelerator, which computes on the CPU and is as strict as a GPU.

    with platform("apple") as device:
        rla.svd(A.to(device), 5)

Its tensors cannot be mixed with the CPU's, it has its own generators, and autograd runs on its own
threads. It rounds to TF32 when torch's switches say so, and records the nodes of each platform:

| platform | devices | habits |
|---|---|---|
| cuda | sim:0, sim:1 | TF32, cuDNN's batch norm, fused dropout and recurrent cells |
| rocm | sim:2 | the same with MIOpen's batch norm, and TF32 in matrix products only |
| apple | sim:3 | no float64, `linear` as one node, only the operations that have a Metal kernel |

It has no sparse tensors and no Triton, and says nothing about speed. Installing it changes the
process for good, and must come before the process's first backward pass.
"""

import contextlib
import functools
import re
import types
import warnings
from pathlib import Path

import torch
import torchgen
from torch import Tensor

from tests.devices import counts, vendor_ops
from tests.devices.build import compiled_extension

PLATFORMS = ("cuda", "cuda", "rocm", "apple")  # By the device's index.
CPU = torch.device("cpu")
aten = torch.ops.aten

#: Functions ``(name, args)`` that run before each operation, as to raise an out-of-memory error.
before_each_op = []

# The positions of the operands that tensor cores round.
_PRODUCTS = {"mm": (0, 1), "bmm": (0, 1)} | dict.fromkeys(
    ("addmm", "addmm_", "baddbmm", "baddbmm_", "addbmm", "addbmm_"), (1, 2)
)
_CONVOLUTIONS = {"convolution": (0, 1), "convolution_backward": (0, 1, 2)}
# cuSOLVER's batched eigensolver is reported to fail a little above this many matrices.
_MOST_EIGENPROBLEMS = 1 << 15

_generators = [torch.Generator() for _ in PLATFORMS]
_has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
_current = types.SimpleNamespace(index=0)


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, item) for item in value])
    return function(value)


def rounded_to_tf32(x):
    if x.dtype != torch.float32:
        return x
    return ((x.resolve_neg().view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)


def tf32_is_on(operation):
    """What torch's switches say for "matmul" or "conv"."""
    if hasattr(torch.backends, "fp32_precision"):
        return torch._C._get_fp32_precision_getter("cuda", operation) == "tf32"
    backend = torch.backends.cudnn if operation == "conv" else torch.backends.cuda.matmul
    return backend.allow_tf32


@functools.cache
def _metal_kernels():
    """The operations that this version of torch has for Apple's GPUs."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {text.split("(")[0]: text for text in table.read_text().split("\n- func: ")[1:]}
    names = {name for name, text in entries.items() if re.search(r"\n {4}[\w, ]*\bMPS\b", text)}
    for name, text in entries.items():
        if (delegate := re.search(r"structured_delegate: (\S+)", text)) and delegate[1] in names:
            names.add(name)
    return names


def falls_back():
    """Whether Apple's GPU is simulated with PYTORCH_ENABLE_MPS_FALLBACK=1, for an old torch."""
    return not {"linalg_qr", "_linalg_eigh", "_linalg_svd"} <= _metal_kernels()


class _Kernel:
    """Runs one operation on the CPU twins of its arguments, after a GPU's checks."""

    def __init__(self, full_name, body=None):
        self.full_name, self.body = full_name, body
        self.name, _, self.overload = full_name.partition(".")

    @functools.cached_property
    def op(self):
        return getattr(getattr(aten, self.name), self.overload or "default")

    @functools.cached_property
    def tensor_positions(self):
        return [i for i, a in enumerate(self.op._schema.arguments) if str(a.type) == "Tensor"]

    @functools.cached_property
    def is_random(self):
        return torch.Tag.nondeterministic_seeded in self.op.tags

    def __call__(self, *args, **kwargs):
        with torch._C.DisableTorchFunction():
            for hook in before_each_op:
                hook(self.name, args)
            # Each tensor that the operation sees, by its id, with the one that it stands for.
            twins = {}
            host_args = [_mapped(functools.partial(_on_host, twins), x) for x in args]
            host_kwargs = {
                key: _mapped(functools.partial(_on_host, twins), x) for key, x in kwargs.items()
            }
            device = self._device(args, kwargs, [x for x, _ in twins.values()])
            self._check_platform(PLATFORMS[device.index], args)
            counts.record(self.name, args, kwargs)
            self._prepare(PLATFORMS[device.index], host_args)
            result = self._compute(device, host_args, host_kwargs)
            if self.op._schema.is_mutable:
                for x, twin in twins.values():
                    if x is not twin and _geometry(x) != _geometry(twin):
                        torch.ops.simulated.adopt.default(x, twin)
            return _mapped(functools.partial(_on_device, twins, device), result)

    def _device(self, args, kwargs, tensors):
        devices = {x.device for x in tensors if not x.is_cpu}
        if self.name == "copy_":
            return args[1].device if args[0].is_cpu else args[0].device
        if not devices:
            return torch.device("sim", _index(kwargs.get("device")))
        # A GPU takes single numbers from the host, and indices, but never writes to it.
        indices = {id(i) for i in args[1]} if self.name in counts.INDEXING else ()
        written = args[0] if self.name.endswith("_") else kwargs.get("out")
        strays = [x for x in tensors if x.is_cpu and (x.ndim or x is written)]
        if len(devices) > 1 or any(id(x) not in indices for x in strays):
            found = ", ".join(str(x.device) for x in tensors)
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {self.name} got {found}."
            )
        return devices.pop()

    def _check_platform(self, platform, args):
        if self.name in _PRODUCTS and not (args[1].is_floating_point() or args[1].is_complex()):
            raise RuntimeError(f"{self.name} is not implemented for {args[1].dtype} on a GPU.")
        if self.name == "_linalg_eigh" and args[0].shape[:-2].numel() > _MOST_EIGENPROBLEMS:
            raise RuntimeError(f"cuSOLVER cannot take a batch of shape {tuple(args[0].shape)}.")
        if platform == "apple" and not (
            self.body
            or falls_back()
            or self.full_name in _metal_kernels()
            or _has_kernel(self.op.name(), "CompositeExplicitAutograd")
        ):
            raise NotImplementedError(f"Apple's GPUs have no kernel for {self.op.name()}.")

    def _prepare(self, platform, args):
        """Round the operands as the platform would, and make tensors again of wrapped numbers."""
        if not torch._C._should_allow_numbers_as_tensors(self.name):
            for i in self.tensor_positions:
                if i < len(args) and isinstance(args[i], int | float | complex):
                    partner = next(x for x in args if isinstance(x, Tensor))
                    args[i] = torch.tensor(args[i], dtype=torch.result_type(partner, args[i]))
        operands = ()
        if self.name in _PRODUCTS and platform != "apple" and tf32_is_on("matmul"):
            left, right = operands = _PRODUCTS[self.name]
            if 1 in (args[left].shape[-2], args[right].shape[-1]):
                operands = ()  # A product with a vector uses no tensor cores.
        elif self.name in _CONVOLUTIONS and platform == "cuda" and tf32_is_on("conv"):
            operands = _CONVOLUTIONS[self.name] if torch.backends.cudnn.enabled else ()
        for i in operands:
            args[i] = rounded_to_tf32(args[i])

    def _compute(self, device, args, kwargs):
        body = self.body or self.op
        if not self.is_random:
            return body(*args, **kwargs)
        generator = kwargs.get("generator") or _generators[device.index]
        if kwargs.get("generator") is not None:
            if generator.device.type != "sim":
                raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'.")
            kwargs["generator"] = None
        # Not every random operation takes a generator, so the CPU's stands in for the device's.
        saved = torch.get_rng_state()
        torch.set_rng_state(generator.get_state())
        try:
            return body(*args, **kwargs)
        finally:
            generator.set_state(torch.get_rng_state())
            torch.set_rng_state(saved)


def _geometry(x):
    return x.data_ptr(), x.shape, x.stride()


def _on_host(twins, x):
    if not isinstance(x, Tensor):
        return CPU if isinstance(x, torch.device) else x
    # One tensor that is given twice has one twin, so that torch sees the two as the same.
    twin = next((twin for seen, twin in twins.values() if seen is x), None)
    if twin is None:
        twin = x if x.is_cpu else torch.ops.simulated.share.default(x, CPU)
        twins[id(twin)] = x, twin
    return twin


def _on_device(twins, device, y):
    if not isinstance(y, Tensor):
        return y
    return twins[id(y)][0] if id(y) in twins else torch.ops.simulated.share.default(y, device)


def _index(device):
    index = device if device is None or isinstance(device, int) else torch.device(device).index
    return _current.index if index is None else index


def _device_module():
    """What torch expects to find as ``torch.sim``."""

    def manual_seed_all(seed):
        for index, generator in enumerate(_generators):
            generator.manual_seed((seed + index + 1) % 2**64)

    def set_rng_state(state, device=None):
        _generators[_index(device)].set_state(state)

    module = types.ModuleType("torch.sim")
    module.manual_seed_all, module.set_rng_state = manual_seed_all, set_rng_state
    module.get_rng_state = lambda device=None: _generators[_index(device)].get_state()
    module.is_available = module.is_initialized = lambda: True
    module.current_device = lambda: _current.index
    module.device_count = lambda: len(PLATFORMS)
    module.device = lambda device: contextlib.nullcontext()
    module.synchronize = lambda device=None: None
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    module._is_in_bad_fork = lambda: False
    return module


def _batch_norm(x, weight, bias, mean, variance, training, momentum, eps, cudnn_enabled):
    op = aten.native_batch_norm
    if cudnn_enabled and weight is not None and bias is not None and x.ndim >= 3:
        vendors = {"cuda": aten.cudnn_batch_norm, "rocm": aten.miopen_batch_norm}
        op = vendors.get(PLATFORMS[x.device.index], op)
    with torch._C.DisableTorchFunction():
        return op(x, weight, bias, mean, variance, training, momentum, eps)[0]


@functools.cache
def install():
    """Add the device type "sim" to this process. The result keeps its kernels registered."""
    torch.ops.load_library(compiled_extension())
    torch.utils.rename_privateuse1_backend("sim")
    torch._register_device_module("sim", _device_module())
    bodies = vendor_ops.FUSED | {
        "copy_": aten.copy_.default,
        "convolution": aten.convolution.default,
        "convolution_backward": aten.convolution_backward.default,
        "_efficientzerotensor": lambda size, dtype=None, **_: torch.zeros(size, dtype=dtype),
    }
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings(action="ignore"):
        for qualified in torch._C._dispatch_get_all_op_names():
            space, name = qualified.split("::")
            if space != "aten" or _has_kernel(qualified, "PrivateUse1"):
                continue
            basic = not _has_kernel(qualified, "CompositeImplicitAutograd")
            # A GPU takes a whole list of tensors in one launch.
            native = _has_kernel(qualified, "CPU") or name.startswith("_foreach_")
            if name in bodies or (basic and native):
                library.impl(name, _Kernel(name, bodies.get(name)), "PrivateUse1")
        library.impl("batch_norm", _batch_norm, "AutogradPrivateUse1")
    return library


@contextlib.contextmanager
def platform(name):
    """The first device of "cuda", "rocm" or "apple"."""
    install()
    previous, _current.index = _current.index, PLATFORMS.index(name)
    try:
        with torch.library._scoped_library("aten", "IMPL") as library:
            if name == "apple" and "linear" in _metal_kernels():
                with warnings.catch_warnings(action="ignore"):
                    library.impl("linear", _Kernel("linear", aten.linear.default), "PrivateUse1")
            yield torch.device("sim", _current.index)
    finally:
        _current.index = previous
