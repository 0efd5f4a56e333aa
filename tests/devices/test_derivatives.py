"""Supplied derivatives and private generators on a device."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature.test_derivatives import CUSTOM, focal
from tests.devices.agreement import assert_agrees

LOSSES = {
    "once": lambda z: CUSTOM["once"][0](z).square().sum(),
    "reversal": lambda z: CUSTOM["reversal"][0](z).square().sum(),
    "zero norm": lambda z: ((z - z.detach()).norm(dim=1) / 2).square().sum(),
    "saturated": lambda z: (z - 60).sigmoid().log().square().sum(),
    "focal": lambda z: focal(z, (z > 0).float()),
}


@pytest.mark.parametrize("name", LOSSES)
def test_supplied_derivatives_agree_with_the_cpu(dense_device, name):
    def matrix(device):
        torch.manual_seed(0)
        model, x = nn.Linear(3, 2).to(device), torch.randn(4, 3)
        kind = rla.GaussNewton if name == "focal" else rla.Hessian
        return kind(model, x, batch_loss=lambda m, x: LOSSES[name](m(x)), seed=0).to_dense()

    assert_agrees(matrix, dense_device, 1e-3)


@pytest.mark.parametrize("alone", [True, False])
def test_a_devices_generator_is_left_alone_by_the_model_and_the_loader(gpu, alone):
    def batches():
        yield torch.randn(6, 3, device=gpu), torch.randint(2, (6,), device=gpu)

    def trace():
        options = {"eval_mode": False, "probes": 2, "seed": 0}
        return float(rla.hessian_trace(model, batches(), F.cross_entropy, **options))

    model = nn.Sequential(nn.Linear(3, 8), nn.Dropout(), nn.Linear(8, 2)).to(gpu)
    before = torch.get_device_module(gpu).get_rng_state(gpu)
    with ThreadPoolExecutor(1) as pool:
        first, second = (trace() if alone else pool.submit(trace).result() for _ in range(2))
    assert first == second
    assert torch.equal(torch.get_device_module(gpu).get_rng_state(gpu), before)
