"""The optimizers on a device: the CPU's steps, and one synchronization in a plain step."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.devices.agreement import assert_agrees
from tests.devices.counts import counting
from tests.optim.problems import ALL, flat, mse, network, regression, train, with_backward
from torch_randnla.optim import NewtonSketch, Preconditioned

DATA = regression(dtype=torch.float32)
CASES = {
    **{name: (make, lambda: network(dtype=torch.float32), 300) for name, make in ALL.items()},
    "few parameters": (ALL["LevenbergMarquardt"], lambda: nn.Linear(4, 2), 300),
    "a dense Hessian": (ALL["NystromNewton"], lambda: nn.Linear(4, 2), 300),
    "few residuals": (ALL["LevenbergMarquardt"], lambda: network(dtype=torch.float32), 9),
    "sampled rows": (
        lambda params, seed: NewtonSketch(params, sketch="less", sketch_size=50, seed=seed),
        lambda: nn.Linear(4, 2),
        300,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_steps_are_those_of_the_cpu(dense_device, case):
    make, build, rows = CASES[case]

    def weights(device):
        model, (X, y) = build().to(device), (x[:rows].to(device) for x in DATA)
        train(make(model.parameters(), seed=0), mse(model, X, y), 2)
        return flat(model)

    assert_agrees(weights, dense_device, 2e-3)


@pytest.mark.parametrize("loop", ["loss", "backward", "zeroed in place", "no closure"])
def test_a_plain_step_synchronizes_once(gpu, loop):
    model, (X, y) = network(dtype=torch.float32).to(gpu), (x.to(gpu) for x in DATA)
    groups = [{"params": model[0].parameters(), "weight_decay": 0.1, "lr": 0.5}]
    sgd = torch.optim.SGD([*groups, {"params": model[2].parameters()}], lr=1, momentum=0.5)
    optimizer, loss = Preconditioned(sgd, 3, auto_lr=True), lambda: F.mse_loss(model(X), y)

    def in_place():
        optimizer.zero_grad(set_to_none=False)
        (value := loss()).backward()
        return value

    closures = {
        "loss": loss,
        "backward": with_backward(optimizer, loss),
        "zeroed in place": in_place,
    }
    optimizer.curvature_loss = None if loop in closures else loss
    for _ in range(4):
        with counting() as counts:
            if loop not in closures:
                in_place()
            optimizer.step(closures.get(loop))
    assert counts.syncs.total() == 1, counts.syncs
