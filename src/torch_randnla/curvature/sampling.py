"""Reading a part of the data as a fair sample of it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SequentialSampler

from torch_randnla.core.random import Stream
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.examples import count_along

_LOADER_SETTINGS = (
    "batch_size num_workers collate_fn pin_memory drop_last timeout worker_init_fn "
    "multiprocessing_context prefetch_factor"
)


def _is_plain_loader(data: Any) -> bool:
    """Whether it is a DataLoader that makes batches of its own from the indices of a sampler."""
    plain = type(data) is DataLoader and not isinstance(data.dataset, IterableDataset)
    return plain and data.batch_size is not None


def shuffle(batches: Batches, seed: int) -> None:
    """Have a list of batches, or a DataLoader that does not shuffle, read in a random order.

    Data are often stored by class or by source, and their beginning is then no sample of them.
    """
    data: Any = batches.data
    if isinstance(data, list | tuple):
        order = Stream(seed).permutation(len(data), torch.device("cpu"))
        batches.read_from([data[k] for k in order.tolist()])
    elif _is_plain_loader(data) and type(data.sampler) is SequentialSampler and len(data):
        generator = torch.Generator().manual_seed(seed)
        settings = {name: getattr(data, name) for name in _LOADER_SETTINGS.split()}
        sampler = RandomSampler(data.dataset, generator=generator)
        batches.read_from(DataLoader(data.dataset, sampler=sampler, **settings))


def total_examples(batches: Batches, axis: int) -> int | None:
    """The number of examples in all the batches, if it is known without reading them."""
    data: Any = batches.data
    if isinstance(data, Sequence):
        return sum(count_along(batch, axis) for batch in data)
    if _is_plain_loader(data) and batches.length is not None:
        return batches.length * data.batch_size if data.drop_last else len(data.sampler)
    return None
