"""What the kernel modules share: their settings, their fitted state and its stored form."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torch_randnla.compat import own_buffers
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, double_device, full_precision, has_float64
from torch_randnla.core.state import check_format
from torch_randnla.kernels.functions import Bandwidth, Kernel, make_kernel
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.kernels.points import ArrayLike, as_real, block_rows, check_features, map_blocks

FORMAT = 1


class KernelModule(nn.Module):
    """A module whose `state_dict` alone rebuilds it, in any instance of the same class.

    The shapes of fitted tensors are unknown to a fresh instance, so everything is stored as the
    module's extra state. A subclass names the attributes to store.
    """

    _VALUES: ClassVar[tuple[str, ...]]  # Numbers, strings and None.
    _TENSORS: ClassVar[tuple[str, ...]]  # Buffers, which are None until they are fitted.
    _UNUSED_IN_FORWARD: ClassVar[tuple[str, ...]] = ()
    # The leading axes of the tensors, by name. A name that is a stored number must equal it.
    _AXES: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    in_features: int | None
    _anchor: Tensor

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        # What was asked for, and what the last fit made of it.
        self._requested = self._kernel = kernel
        self.in_features = None
        if isinstance(kernel.function, nn.Module):
            self.kernel_module = kernel.function
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        for name in self._TENSORS:
            self.register_buffer(name, None, persistent=False)

    @property
    def bandwidth(self) -> Bandwidth:
        """The bandwidth in use: the one given, or the median distance of the fitted points."""
        return self._kernel.bandwidth

    def _training_matrix(self, X: ArrayLike) -> KernelMatrix:
        """The kernel matrix to fit, whose points and bandwidth are constants."""
        X = X.detach() if isinstance(X, Tensor) else X
        return KernelMatrix(X, self._requested.frozen())

    def _commit(self, kernel: Kernel, X: Tensor, **fitted: Any) -> Self:
        """Take on a finished fit all at once, so that a failed one changes nothing."""
        self._kernel, self.in_features = kernel, X.shape[1]
        self._anchor = torch.empty(0, device=X.device)
        for name in self._TENSORS:
            setattr(self, name, None)
        for name, value in fitted.items():
            setattr(self, name, value)
        self._settle()
        return self

    @property
    def _home(self) -> torch.device:
        """Where ``forward`` runs: on the host, if the fit is in a float64 that the device lacks."""
        used = (getattr(self, n) for n in self._TENSORS if n not in self._UNUSED_IN_FORWARD)
        wide = any(tensor is not None and tensor.dtype == torch.float64 for tensor in used)
        return double_device(self._anchor.device) if wide else self._anchor.device

    def _settle(self) -> None:
        """Put each fitted tensor where it is used."""
        home = self._home
        for name in self._TENSORS:
            if (tensor := getattr(self, name)) is not None:
                unused = name in self._UNUSED_IN_FORWARD
                setattr(self, name, tensor.to(double_device(home) if unused else home))

    def _check_fitted(self) -> int:
        if self.in_features is None:
            raise RuntimeError(f"This {type(self).__name__} is not fitted. Call fit first.")
        return self.in_features

    def _new_points(self, x: ArrayLike) -> Tensor:
        """The input of ``forward``, checked. It has any leading axes."""
        features = self._check_fitted()
        x = as_real("x", x)
        precomputed = self._kernel.name == "precomputed"
        meaning = "kernel values, one for each training point," if precomputed else "features"
        check_features("x", x, features, meaning)
        if x.device != self._anchor.device:
            raise ValueError(
                f"x is on {x.device}, but this {type(self).__name__} is on {self._anchor.device}. "
                "Move one of them."
            )
        return x

    @full_precision
    def _map(
        self, function: Callable[[Tensor], Tensor], x: Tensor, shape: Sequence[int], width: int
    ) -> Tensor:
        """Map each point of ``x`` to an array of this shape, through ``width`` temporaries."""
        shape = (*x.shape[:-1], *shape)
        check_fits("The result", shape, x.dtype, x.device, "Pass the points in batches.")
        blocks = x.reshape(-1, x.shape[-1]).split(block_rows(width))
        home = self._home
        mapped = map_blocks(lambda block: cast_like(function(block.to(home)), x), blocks)
        return mapped.reshape(shape)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Fitted tensors follow the module's device but keep their precision: rounding an
        # ill-conditioned factor would ruin it. Results take the dtype of the input anyway.
        before = dict(own_buffers(self))
        if not has_float64(fn(self._anchor).device):
            # Such a device would refuse some of them, so they are placed afterwards.
            own_buffers(self).update(dict.fromkeys(self._TENSORS))
            try:
                super()._apply(fn, recurse)
            finally:
                own_buffers(self).update({name: before[name] for name in self._TENSORS})
            self._settle()
            return self
        super()._apply(fn, recurse)
        for name, old in before.items():
            new = own_buffers(self)[name]
            if old is not None and new is not None and new.dtype != old.dtype:
                own_buffers(self)[name] = old.to(new.device)
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "class": self._stored_name(),
            "kernel": self._kernel.name,
            "options": copy.deepcopy(dict(self._kernel.options)),
            "requested_bandwidth": self._requested.frozen().bandwidth,
            "bandwidth": self._kernel.frozen().bandwidth,
            "values": {name: getattr(self, name) for name in ("in_features", *self._VALUES)},
            "tensors": {name: getattr(self, name) for name in self._TENSORS},
        }

    def set_extra_state(self, state: Mapping[str, Any]) -> None:
        owner = self._stored_name()
        check_format(owner, state, FORMAT)
        if state.get("class") != owner:
            raise ValueError(f"This is the state of a {state.get('class')}, not of a {owner}.")
        function = state["kernel"]
        if function == "callable":
            function = self._kernel.function
            if not callable(function):
                raise ValueError(
                    f"This {owner} was saved with a function as its kernel, and a state_dict "
                    "holds no code. Load it into an instance made with the same kernel=."
                )
        try:
            kernel = make_kernel(function, state["bandwidth"], state["options"]).frozen()
            requested = replace(kernel, bandwidth=state["requested_bandwidth"]).frozen()
            loaded = {name: state["values"][name] for name in ("in_features", *self._VALUES)}
            for name in self._TENSORS:
                tensor = state["tensors"][name]
                loaded[name] = None if tensor is None else tensor.clone()
        except KeyError as error:
            raise ValueError(f"This saved {owner} is incomplete: it lacks {error}.") from error
        axes = dict(self._AXES)
        if loaded.get("directions") is not None and loaded["radii"] is None:
            axes["directions"] = ("directions", "in_features")
        _check_axes(owner, axes, loaded, kernel.name == "precomputed")
        if loaded["in_features"] is not None:
            kernel.check_features(loaded["in_features"])
        self._kernel, self._requested = kernel, requested
        for name, value in loaded.items():
            setattr(self, name, value)
        self._settle()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Torch would take the extra state before it reported a parameter of another shape.
        for name, parameter in self.named_parameters():
            saved = state_dict.get(prefix + name)
            if isinstance(saved, Tensor) and saved.numel() != parameter.numel():
                raise ValueError(
                    f"The saved {self._stored_name()} has {name} of shape {tuple(saved.shape)}, "
                    f"but this one has {tuple(parameter.shape)}. Build it with the saved arguments."
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _stored_name(self) -> str:
        """The name of our own class, also in a user's subclass."""
        return next(cls.__name__ for cls in type(self).__mro__ if "_VALUES" in vars(cls))


def _check_axes(
    owner: str, axes: Mapping[str, tuple[str, ...]], loaded: Mapping[str, Any], indices: bool
) -> None:
    """Refuse a state whose parts come from fits of different shapes.

    With ``indices`` the points are stored as their indices, and have no axis of features.
    """
    sizes = {name: (value, name) for name, value in loaded.items() if type(value) is int}
    for name, pattern in axes.items():
        if (tensor := loaded[name]) is None:
            continue
        for position, axis in enumerate(pattern):
            if indices and axis == "in_features":
                continue
            found = tensor.shape[position] if position < tensor.ndim else None
            size, source = sizes.setdefault(axis, (found or 0, name))
            if found != size:
                raise ValueError(
                    f"This saved {owner} mixes fits of different shapes: {name} has shape "
                    f"{tuple(tensor.shape)}, where {source} asks for {size} on axis {position}. "
                    "Load a state as state_dict() returned it."
                )
