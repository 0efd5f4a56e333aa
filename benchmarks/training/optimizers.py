"""The contenders. Each is a function of named parameters and a rate, and returns optimizers."""

import torch

import torch_randnla as rla
from torch_randnla.optim.shampoo.matrices import STEP_SIZE

SHARED = {"betas": (0.9, 0.95), "weight_decay": 0.01}
# Jordan's quintic, whose five iterations bring all but the least singular values near one.
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class Float32Muon(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024), without the bfloat16 that some processors emulate slowly.

    Its steps have the same size as SketchedShampoo's, so that both have the same ratio between the
    rate of the matrices and that of the other parameters.
    """

    def __init__(self, params, lr, momentum, weight_decay):
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self):
        (group,) = self.param_groups
        for p in group["params"]:
            if not self.state[p]:
                self.state[p]["momentum"] = torch.zeros_like(p)
            momentum = self.state[p]["momentum"].lerp_(p.grad, 1 - group["momentum"])
            X = orthogonalized(p.grad.lerp(momentum, group["momentum"]).flatten(1))
            p.mul_(1 - group["lr"] * group["weight_decay"])
            p.sub_(X.reshape(p.shape), alpha=group["lr"] * STEP_SIZE * max(X.shape) ** 0.5)


def orthogonalized(X, iterations=5):
    if len(X) > X.shape[1]:
        return orthogonalized(X.T, iterations).T
    a, b, c = _NEWTON_SCHULZ
    X = X / X.norm().clamp_min(1e-7)
    for _ in range(iterations):
        gram = X @ X.T
        X = torch.addmm(X, torch.addmm(gram, gram, gram, beta=b, alpha=c), X, beta=a)
    return X


def adamw(named, lr):
    return [torch.optim.AdamW(named, lr, fused=True, **SHARED)]


def sketched_shampoo(named, lr, **options):
    return [rla.optim.SketchedShampoo(named, lr, **SHARED | options)]


def _beside_adamw(make):
    """``make`` for the hidden matrices, and AdamW for all that SketchedShampoo also gives it."""

    def optimizers(named, lr):
        routes = rla.optim.SketchedShampoo(named).param_groups[0]["routes"]
        hidden = [p for (_, p), route in zip(named, routes, strict=True) if route != "adamw"]
        rest = [p for (_, p), route in zip(named, routes, strict=True) if route == "adamw"]
        return [make(hidden, lr), *(adamw(rest, lr) if rest else [])]

    return optimizers


@_beside_adamw
def muon(params, lr):
    return Float32Muon(params, lr, SHARED["betas"][0], SHARED["weight_decay"])


@_beside_adamw
def torch_muon(params, lr):
    options = {"momentum": SHARED["betas"][0], "adjust_lr_fn": "match_rms_adamw"}
    return torch.optim.Muon(params, lr, SHARED["weight_decay"], **options)


def soap(named, lr):
    from pytorch_optimizer import SOAP

    return [SOAP([p for _, p in named], lr, **SHARED)]


OURS = "SketchedShampoo"
OPTIMIZERS = {"AdamW": adamw, "Muon": muon, "SOAP": soap, OURS: sketched_shampoo}
