"""Telling whether the examples of a batch interact, and in which layer."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_randnla.autograd.graph import backward, filled
from torch_randnla.autograd.loss_weights import terms_of
from torch_randnla.core.precision import in_double
from torch_randnla.curvature.gradients.tensor_sketch import SketchSum, TensorSketch
from torch_randnla.curvature.nests import tensors_of
from torch_randnla.curvature.objective import Objective

#: Wide enough that a gradient's distance from a few others keeps its size.
_SKETCH_SIZE = 256
#: Of two examples, this share of a layer's outputs must stay put when the second is exchanged.
_LEAST_UNCHANGED = 0.4

#: The loss of the examples with these numbers.
LossOf = Callable[[Sequence[int]], Tensor]


class Interaction(ValueError):
    """A model's examples have no gradients of their own."""


def unexplained_share(objective: Objective, loss_of: LossOf, pair: Sequence[int]) -> float:
    """How far the gradient of two examples is from all sums of their own terms' gradients."""
    terms = [term for i in pair for term in terms_of(loss_of([i]))]
    roots: list[tuple[list[Any], list[Tensor]]] = [([t.edge], [filled(*t)]) for t in terms]
    together = loss_of(pair)
    roots.append(([together], [torch.ones_like(together)]))
    sketch = TensorSketch(objective.named, _SKETCH_SIZE, 0)
    sums = SketchSum(sketch, len(roots), objective.dtype, objective.device)
    for row, (edges, seeds) in enumerate(roots):
        for k, g in enumerate(backward(edges, seeds, objective.params)):
            if g is not None and g.numel():
                sums.add_whole(k, g, row)
    rows = nn.functional.normalize(in_double(sums.total()).cpu().nan_to_num(), eps=1e-300)
    own, joint = rows[:-1].T, rows[-1]
    return float((joint - own @ (torch.linalg.pinv(own, rtol=1e-6) @ joint)).norm())


def _layer_outputs(model: nn.Module, run: Callable[[], Any]) -> list[tuple[str, list[Tensor]]]:
    """What each module returns, in the order in which they finish."""
    found: list[tuple[str, list[Tensor]]] = []

    def watch(name: str) -> Callable[..., None]:
        def hook(module: nn.Module, inputs: Any, outputs: Any) -> None:
            dense = (x for x in tensors_of(outputs) if x.layout == torch.strided)
            kept = [x.detach().clone() for x in dense if x.is_floating_point() and x.numel() > 1]
            kind = type(module).__name__
            found.append((f"layer {name} ({kind})" if name else f"the forward of {kind}", kept))

        return hook

    with contextlib.ExitStack() as stack:
        for name, module in model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(watch(name)))
        run()
    return found


def mixing_layer(model: nn.Module, loss_of: LossOf, pair: Sequence[int]) -> str | None:
    """The first layer whose output for one example changes with the other example."""
    first = _layer_outputs(model, lambda: loss_of(pair))
    second = _layer_outputs(model, lambda: loss_of([pair[0], pair[0]]))
    for (name, before), (other, after) in zip(first, second, strict=False):
        for x, y in zip(before, after, strict=False):
            if name == other and x.shape == y.shape:
                same = torch.isclose(x, y, rtol=1e-4, atol=1e-5 * float(x.abs().mean()))
                if same.float().mean() < _LEAST_UNCHANGED:
                    return name
    return None


def refusal(layer: str | None, operation: str | None) -> Interaction:
    where = layer or ("the loss" if operation is None else "the loss or the model")
    through = f", through {operation}" if operation else ""
    if "BatchNorm" in f"{layer} {operation}":
        remedy = (
            "Keep eval_mode=True and let the layer track running statistics, replace it by "
            "GroupNorm, or choose params= that come after it and feed them fixed features."
        )
    else:
        remedy = (
            "Pass a batch_loss= that scores each example against fixed references, or make each "
            "interacting group one example, on a first axis of its own."
        )
    return Interaction(
        f"The examples of a batch interact in {where}{through}, so an example has no gradient of "
        f"its own. {remedy}"
    )
