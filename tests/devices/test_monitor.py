"""The monitor against the CPU's results, and its budget of synchronizations."""

import copy

import pytest
import torch
from torch import nn

import torch_randnla as rla
from tests.devices.counts import counting

TRACK = "trace", "gauss_newton", "sharpness", "preconditioned_sharpness", "noise_scale"


class Affine(nn.Linear):
    """Apple's own node for a linear layer would take another path through the estimator."""

    def forward(self, x):
        return torch.addmm(self.bias, x, self.weight.T)


def problem(device, layers=2):
    torch.manual_seed(0)
    blocks = (m for _ in range(layers) for m in (Affine(6, 6), nn.LayerNorm(6), nn.GELU()))
    model = nn.Sequential(*blocks, Affine(6, 3))
    return model.to(device), (torch.randn(16, 6).to(device), torch.randint(2, (16,)).to(device))


def test_every_quantity_agrees_with_the_cpu(dense_device):
    def run(device):
        model, (x, y) = problem(device)
        optimizer = torch.optim.Adam(model.parameters(), eps=1e-3, foreach=False)
        criterion = nn.CrossEntropyLoss()
        options = {"track": TRACK, "optimizer": optimizer, "seed": 0, "on_error": "raise"}
        monitor = rla.TraceMonitor(model, criterion, 1, **options)
        for _ in range(2):
            criterion(model(x), y).backward()
            optimizer.step()
            monitor.step((x, y))
        monitor.load_state_dict(copy.deepcopy(monitor.state_dict()))
        for trace in (monitor.history[1], monitor.smoothed[1]):
            assert trace.value.device == trace.per_module["0"].device == x.device
        return monitor.records("module")

    for found, expected in zip(run(dense_device), run("cpu"), strict=True):
        assert found == pytest.approx(expected, rel=5e-3, abs=1e-4)


def test_a_measurement_waits_at_most_twenty_times_and_its_state_never(gpu):
    model, batch = problem(gpu, layers=8)
    monitor = rla.TraceMonitor(model, nn.CrossEntropyLoss(), every=1, log=lambda numbers: None)
    monitor.step(batch)
    with counting() as counts:
        monitor.step(batch)
    assert counts.syncs.total() <= 20, counts.syncs
    with counting() as counts:
        monitor.state_dict(), monitor.records("role")
    assert not counts.syncs
