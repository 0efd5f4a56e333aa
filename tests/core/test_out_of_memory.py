"""A failure to allocate is told from other errors."""

import pytest
import torch

from torch_randnla.core.memory import is_out_of_memory, suppress_unless_out_of_memory


def test_the_cpu_allocator_is_recognized_and_never_suppressed():
    with pytest.raises(RuntimeError) as caught, suppress_unless_out_of_memory(RuntimeError):
        torch.empty(1 << 60, dtype=torch.uint8)
    wrapped = ValueError("in layer 3")
    wrapped.__cause__ = caught.value
    assert all(map(is_out_of_memory, [wrapped, MemoryError(), torch.OutOfMemoryError()]))


def test_other_errors_are_suppressed():
    with suppress_unless_out_of_memory(RuntimeError):
        torch.ones(2) @ torch.ones(3)
    assert not is_out_of_memory(RuntimeError("unsupported memory format"))
