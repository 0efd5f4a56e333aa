"""Comparing a call on a device with the same call on the CPU."""

import torch
from torch import Tensor


def leaves(result):
    """The tensors and numbers in a result, in order."""
    if isinstance(result, Tensor | float | int | complex):
        return [result]
    if isinstance(result, dict):
        result = result.values()
    return [leaf for part in result for leaf in leaves(part)]


def assert_agrees(call, device, rtol=1e-4):
    """``call(device)`` gives tensors on that device, to ``rtol`` of each one's largest entry."""
    results = []
    for place in (torch.device("cpu"), device):
        torch.manual_seed(0)
        results.append(leaves(call(place)))
    for expected, found in zip(*results, strict=True):
        if isinstance(found, Tensor):
            assert (found.device, found.dtype) == (device, expected.dtype)
        expected, found = (torch.as_tensor(x).detach().cpu() for x in (expected, found))
        scale = float(expected.abs().max()) if expected.numel() else 0.0
        torch.testing.assert_close(found, expected, rtol=0, atol=rtol * scale)
