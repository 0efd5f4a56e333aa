"""Preconditioned under the trainers that scale the loss and wrap the optimizer."""

import pytest
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from lightning import Trainer
from lightning.pytorch.plugins import MixedPrecision
from torch.testing import assert_close
from torch.utils.data import DataLoader

from tests.optim.problems import flat, mse, network, preconditioned, regression, train
from tests.optim.test_lightning import Regression

X, y = regression(dtype=torch.float32)
pytestmark = pytest.mark.filterwarnings("ignore:.*(workers|LeafSpec)")


def in_float32(steps, factor=1.0):
    model = network(dtype=torch.float32)
    optimizer = preconditioned(model.parameters(), seed=0)
    train(optimizer, lambda: factor * mse(model, X, y)(), steps)
    return flat(model), optimizer.eigenvalues


@pytest.mark.parametrize("accumulate", [1, 2])
def test_lightning_with_a_grad_scaler(accumulate):
    module = Regression(preconditioned).float()
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=1024))
    quiet = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
    options = {"max_steps": 4, "accumulate_grad_batches": accumulate, "plugins": [plugin]}
    trainer = Trainer(accelerator="cpu", **options, **dict.fromkeys(quiet, False))
    trainer.fit(module, DataLoader([(X, y)] * 2, batch_size=None))
    weights, eigenvalues = in_float32(4)
    assert_close(flat(module), weights, atol=5e-3, rtol=0)
    assert_close(trainer.optimizers[0].eigenvalues, eigenvalues, atol=0, rtol=1e-2)


@pytest.mark.parametrize("scaled", [False, True])
def test_accelerate_finds_a_loss_that_is_set_on_its_wrapper(scaled):
    accelerator, net = Accelerator(cpu=True), network(dtype=torch.float32)
    try:
        accelerator.scaler = torch.amp.GradScaler("cpu") if scaled else None
        inner = preconditioned(net.parameters(), seed=0, curvature_loss=lambda: 1 / 0)
        model, optimizer = accelerator.prepare(net, inner)
        optimizer.curvature_loss = mse(model, X, y)
        for _ in range(4):
            optimizer.zero_grad()
            accelerator.backward(mse(model, X, y)())
            optimizer.step()
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)
    assert_close(flat(model), in_float32(4)[0])


def test_the_curvature_of_a_small_loss_does_not_underflow_in_float16():
    model, scaler = network(dtype=torch.float32), torch.amp.GradScaler("cpu", init_scale=2.0**30)

    def loss():
        with torch.autocast("cpu", torch.float16):
            return 1e-7 * F.mse_loss(model(X), y)

    optimizer = preconditioned(model.parameters(), seed=0, curvature_loss=loss)
    scaler.scale(loss()).backward()
    scaler.step(optimizer)
    assert_close(optimizer.eigenvalues, in_float32(1, 1e-7)[1], atol=0, rtol=1e-4)
