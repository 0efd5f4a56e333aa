"""Cutting a batch whose examples are separate: to save memory, or to read only some of it."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.random import Stream
from torch_randnla.curvature.passes import DataLoss

#: A measurement holds about this many times the activations of a step without checkpoints.
_ACTIVATIONS_HELD = 2.5
#: A batch of more examples than this is a data set, which a sample reads in parts of the next size.
_LARGEST_SAMPLED, _SAMPLED_PART = 1024, 256


def cut(loss: DataLoss, batch: Any, sampled_by: Stream | None) -> list[Tensor | None]:
    """The examples of each part, or one None if the batch stays whole.

    Training with checkpoints holds the activations of one segment at a time, so that a part with
    that share of the examples fits in the same memory. A sample takes its parts at random.
    """
    examples, segments = loss.reduction.examples(batch), loss.objective.checkpointed
    samples = sampled_by is not None and examples > _LARGEST_SAMPLED
    if examples < 2 or loss.objective.third_order or not (segments or samples):
        return [None]
    if not loss.reduction.can_cut(batch):
        return [None]
    # The trial has run the whole forward pass, and so has counted all the segments.
    examples, segments = loss.reduction.examples(batch), loss.objective.checkpointed
    parts = min(examples, math.ceil(_ACTIVATIONS_HELD * segments))
    order = torch.arange(examples, device="cpu")
    if samples and sampled_by is not None:
        order = sampled_by.permutation(examples, order.device)
        parts = max(parts, examples // _SAMPLED_PART)
    return list(order.tensor_split(parts))
