"""Gradient sketches, Jacobians, Kronecker factors and routing, against the CPU's results."""

import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature import zoo
from tests.devices.agreement import assert_agrees


def problem(device):
    torch.manual_seed(0)
    layers = nn.Embedding(7, 12), nn.Linear(12, 12), nn.LayerNorm(12), nn.Flatten()
    model = nn.Sequential(*layers, nn.Linear(24, 12), nn.Tanh(), nn.Linear(12, 3)).to(device)
    return model, (torch.randint(7, (30, 2)).to(device), torch.randint(3, (30,)).to(device))


def test_one_seed_is_one_sketch_on_every_device(dense_device):
    def run(device):
        found = rla.sketch_gradients(*problem(device), F.cross_entropy, 16, 0)
        fingerprints.add(found.fingerprint)
        return found.features, found.norms, rla.influence(found, found[:2])

    fingerprints = set()
    assert_agrees(run, dense_device, 1e-3)
    assert len(fingerprints) == 1


def test_the_operators(dense_device):
    def run(device):
        model, batch = problem(device)
        K, J = (
            rla.KroneckerFactored(model, batch, F.cross_entropy, 2, seed=0),
            rla.Jacobian(model, batch),
        )
        v = torch.ones(K.shape[0]).to(device)
        return K @ v, K.inverse(0.1) @ v, K.logdet(0.1 * v), J.T @ (J @ v)

    assert_agrees(run, dense_device, 1e-2)


def test_routed_examples(gpu):
    def run(device):
        torch.manual_seed(0)
        model, (x, y), criterion = zoo.CASES["experts_in_a_loop"]()
        trace = rla.hessian_trace(model.to(device), (x, y), criterion, probes=2, seed=0)
        assert set(trace.paths.values()) == {"per_example"}
        return trace.value

    assert_agrees(run, gpu, 1e-6)
