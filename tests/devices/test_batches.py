"""How batches add up, with the model on a device and the batches on the CPU."""

import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla


def loss(model, batch):
    x, y, mask = batch
    logits = model(x)
    noisy = (logits + torch.randn_like(logits)).sum(1) * mask
    terms = F.cross_entropy(logits, y, reduction="sum"), logits.square().mean()
    return torch.stack(terms).sum() + noisy.sum() / mask.sum().clamp(min=1)


def test_a_mixed_loss_agrees_with_the_cpu(dense_device):
    torch.manual_seed(0)
    model, v = nn.Linear(4, 3), torch.randn(15)
    whole = torch.randn(20, 4), torch.randint(3, (20,)), torch.arange(20) % 3 == 0
    expected = rla.Hessian(model, whole, batch_loss=loss) @ v
    data = list(zip(*(x.split(9) for x in whole), strict=True))
    H = rla.Hessian(model.to(dense_device), data, batch_loss=loss)
    torch.testing.assert_close((H @ v.to(dense_device)).cpu(), expected, rtol=5e-3, atol=5e-3)
    assert H.reduction == "mixed"
