"""Cutting a batch whose examples are separate: to save memory, or to read only some of it."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph
from torch_randnla.core.random import Stream
from torch_randnla.curvature.examples import take
from torch_randnla.curvature.passes import DataLoss

#: A measurement holds about this many times the activations of a step without checkpoints.
_ACTIVATIONS_HELD = 2.5
#: A graph counts as large above these bytes, and above so many times the weights, which a training
#: step holds with their gradients and the optimizer's states.
_LARGE_GRAPH, _STATES = 1 << 25, 4
#: A batch of more examples than this is a data set, which a sample reads in parts of the next size.
_LARGEST_SAMPLED, _SAMPLED_PART = 1024, 256


def is_worth_halving(loss: DataLoss, batch: Any, graph: Graph) -> bool:
    """Whether sweeps on this graph would take far more memory than training, and halves do."""
    objective, reduction = loss.objective, loss.reduction
    weights = sum(p.numel() * p.itemsize for p in objective.model.parameters())
    if reduction.examples(batch) < 4 or graph.bytes() < max(_LARGE_GRAPH, _STATES * weights):
        return False
    if not reduction.can_cut(batch):
        return False
    # Halves would have other random draws than the seed gives the whole batch.
    few = take(batch, torch.arange(2, device="cpu"), reduction.axis)
    return objective.evaluate(few, 0).loss.item() == objective.evaluate(few, 1).loss.item()


def cut(loss: DataLoss, batch: Any, halved: bool, sampled_by: Stream | None) -> list[Tensor | None]:
    """The examples of each part, or one None if the batch stays whole.

    Training with checkpoints holds the activations of one segment at a time, so that a part with
    that share of the examples fits in the same memory. A sample takes its parts at random.
    """
    examples, segments = loss.reduction.examples(batch), loss.objective.checkpointed
    samples = sampled_by is not None and examples > _LARGEST_SAMPLED
    if examples < 2 or loss.objective.third_order or not (segments or samples or halved):
        return [None]
    if not loss.reduction.can_cut(batch):
        return [None]
    # The trial has run the whole forward pass, and so has counted all the segments.
    examples, segments = loss.reduction.examples(batch), loss.objective.checkpointed
    parts = min(examples, max(1 + halved, math.ceil(_ACTIVATIONS_HELD * segments)))
    order = torch.arange(examples, device="cpu")
    if samples and sampled_by is not None:
        order = sampled_by.permutation(examples, order.device)
        parts = max(parts, examples // _SAMPLED_PART)
    return list(order.tensor_split(parts))
