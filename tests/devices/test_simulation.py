"""The simulated device has the habits that the other tests rely on it to have."""

import copy
import threading

import pytest
import torch
from torch import nn

from tests.devices.counts import counting


def test_devices_do_not_mix(simulation):
    x = torch.ones(3, device="sim:0")
    for other in (torch.ones(3), torch.ones(3, device="sim:1")):
        with pytest.raises(RuntimeError, match="same device"):
            x + other
    with pytest.raises(RuntimeError):
        torch.zeros(()).add_(x.sum())
    assert (x * torch.tensor(2.0)).tolist() == [2, 2, 2]


def test_apple_has_no_float64_and_lacks_some_kernels(simulation):
    with simulation.platform("apple") as device:
        x = torch.ones(3, device=device)
        for widen in (x.double, lambda: x.sum(dtype=torch.float64)):
            with pytest.raises(TypeError, match="float64"):
                widen()
        if simulation.falls_back():
            pytest.skip("This torch has too few Metal kernels to run without its fallback.")
        with pytest.raises(NotImplementedError, match="frexp"):
            x.frexp()


def test_the_device_has_its_own_generator_and_thread(simulation):
    host, own = torch.get_rng_state(), torch.sim.get_rng_state()
    x = torch.randn(3, device="sim:0", requires_grad=True)
    assert torch.equal(host, torch.get_rng_state())
    assert not torch.equal(own, torch.sim.get_rng_state())
    threads = []
    x.register_hook(lambda _: threads.append(threading.current_thread()))
    x.sum().backward()
    assert threads != [threading.current_thread()]


def test_tf32_follows_the_switches(simulation, tf32):
    A = torch.randn(40, 40)
    B = A.to("sim:0")
    assert 1e-3 < ((B @ B).cpu() - A @ A).abs().max() < 1e-1
    torch.backends.cuda.matmul.allow_tf32 = False
    assert torch.equal((B @ B).cpu(), A @ A)
    torch.backends.cuda.matmul.allow_tf32 = True


def test_counts(simulation):
    x = torch.randn(6, 5, 2, device="sim:0")
    with counting() as quiet:
        x.mT.unsqueeze(0).exp()
        torch.ones(2).to(x.device, non_blocking=True)
        torch.geqrf(x)
    assert not quiet.syncs
    assert quiet.launches == {"exp": 1, "copy_": 1, "geqrf": 6}
    with counting() as loud:
        x.sum().item(), x[x > 0], x.cpu(), torch.tensor([1.0], device=x.device)
    assert loud.syncs.total() == 4


@pytest.mark.parametrize(
    ("name", "layer", "node"),
    [
        ("cuda", lambda: nn.BatchNorm1d(4), "CudnnBatchNorm"),
        ("rocm", lambda: nn.BatchNorm1d(4), "MiopenBatchNorm"),
        ("apple", lambda: nn.Linear(4, 3), "LinearBackward"),
        ("cuda", lambda: nn.Linear(4, 3), "Addmm"),
        ("cuda", lambda: nn.LSTM(4, 3), "ThnnFusedLstmCell"),
        ("cuda", lambda: nn.GRU(4, 3), "ThnnFusedGruCell"),
    ],
)
def test_each_platform_records_its_nodes_and_gets_the_gradients_right(
    simulation, name, layer, node
):
    def gradients(model, x):
        y = model(x)
        loss = (y[0] if isinstance(y, tuple) else y).sin().sum()
        return loss, [g.cpu() for g in torch.autograd.grad(loss, list(model.parameters()))]

    def names(function):
        below = (names(f) for f, _ in function.next_functions if f is not None)
        return function.name() + " ".join(below)

    if node == "LinearBackward" and "linear" not in simulation._metal_kernels():
        pytest.skip("This torch has no Metal kernel for linear.")
    model, x = layer(), torch.randn(3, 4, 4)
    with simulation.platform(name) as device:
        loss, found = gradients(copy.deepcopy(model).to(device), x.to(device))
    assert node in names(loss.grad_fn)
    torch.testing.assert_close(found, gradients(model, x)[1])
