import itertools

import pytest
import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel

import torch_randnla as rla


class CountedOperator(nn.Module):
    def __init__(self):
        super().__init__()
        self.w, self.c = nn.Parameter(torch.empty(4, 4)), nn.Parameter(torch.empty(1, 4))

    def forward(self, x):
        x = nn.functional.scaled_dot_product_attention(x, x @ self.w, x.mT @ x).reshape(-1, 4)
        return torch.addmm(self.c, self.w @ self.w, torch.addmm(self.c, x, self.w, beta=2)[:4])


LAYERS = {
    "convolution": lambda: nn.Conv2d(2, 4, (3, 2), (2, 1), (1, 0), (1, 2), groups=2),
    "transposed": lambda: nn.ConvTranspose2d(2, 2, 2, 2, 1, 1),
    "no_bias": lambda: nn.Conv2d(2, 2, 3, bias=False),
    "pooling": lambda: nn.Sequential(nn.ReLU(), nn.MaxPool2d(3, 2, 1, ceil_mode=True)),
    "gelu": lambda: nn.Sequential(nn.GELU(), nn.GELU("tanh")),
    "softmax": lambda: nn.Sequential(nn.Softmax(1), nn.Softmax(-1)),
    "linear": lambda: nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 5, bias=False)),
    "products": lambda: CountedOperator(),
    "layer_norm": lambda: nn.LayerNorm(4),
    "wide_layer_norm": lambda: nn.LayerNorm((2, 4, 4), bias=False),
    "plain_layer_norm": lambda: nn.LayerNorm((4, 4), elementwise_affine=False),
}


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("linear_loss", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_products_equal_autograd_for_every_choice_of_parameters(name, linear_loss, layout):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(2, 2, 1, bias=False), LAYERS[name]()).double()
    for p in model.to(memory_format=layout).parameters():
        nn.init.normal_(p)
    x = torch.randn(3, 2, 4, 4, dtype=torch.float64).to(memory_format=layout)
    c = torch.randn_like(model(x))

    def loss(model, x):
        y = model(x) * c
        return (y if linear_loss else y.sin()).sum()

    everything = list(model.parameters())
    for mask in list(itertools.product([0, 1], repeat=len(everything)))[1:]:
        params = list(itertools.compress(everything, mask))
        H = rla.Hessian(model, x, batch_loss=loss, params=params, reduction="sum")
        v = torch.randn(H.shape[0], dtype=torch.float64)
        with sdpa_kernel(SDPBackend.MATH):
            grads = torch.autograd.grad(loss(model, x), params, create_graph=True)
        slope = torch.cat([g.flatten() for g in grads]) @ v.requires_grad_()
        expected = torch.autograd.grad(slope, params, materialize_grads=True)
        torch.testing.assert_close(H @ v.detach(), torch.cat([e.flatten() for e in expected]))
