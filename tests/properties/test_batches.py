"""For any composition of losses and any cut of the data, the curvature is that of one batch."""

import itertools
import warnings

import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torch_randnla as rla

COUNT = 24
CLASSES = torch.tensor([0.2, 1.0, 3.0], dtype=torch.float64)

#: A loss for each example, from the outputs f and the batch.
ENTRIES = [
    lambda f, b: F.cross_entropy(f, b["y"], reduction="none"),
    lambda f, b: (f - b["t"]).square().sum(1),
    lambda f, b: b["w"] * F.softplus(f).mean(1),
    lambda f, b: (f[:, 0] - b["t"][:, 0] - 1).relu().square(),
]
#: Ways to make one number of those.
REDUCTIONS = [
    lambda e, b: e.mean(),
    lambda e, b: e.sum(),
    lambda e, b: e.sum() / len(e),
    lambda e, b: e.mean() * len(e),
    lambda e, b: (e * b["w"]).sum() / b["w"].sum(),
    lambda e, b: (e * b["mask"]).sum(),
    lambda e, b: (e * b["mask"]).mean(),
    lambda e, b: (e * b["mask"]).sum() / b["mask"].sum().clamp(min=1),
    lambda e, b: (e * b["mask"]).sum() / (b["mask"].sum().double() + 1e-12),
]
WHOLE_TERMS = [
    lambda m, f, b: F.cross_entropy(f, b["y"], CLASSES),
    lambda m, f, b: F.cross_entropy(f, b["y"], label_smoothing=0.2),
    lambda m, f, b: F.huber_loss(f, b["t"], reduction="sum"),
    lambda m, f, b: F.kl_div(f.log_softmax(1), b["t"].softmax(1), reduction="batchmean"),
    lambda m, f, b: sum(p.square().sum() for p in m.parameters()),
    lambda m, f, b: m[0].weight.norm(),
    lambda m, f, b: m[2].weight.square().sum() / len(f),
]
JOINS = [
    lambda terms, c: sum(a * term for a, term in zip(c.tolist(), terms, strict=True)),
    lambda terms, c: (torch.stack(terms) * c).mean(),
    lambda terms, c: torch.cat([term.view(1) for term in terms]) @ c,
    lambda terms, c: 1 - sum(-term / a for a, term in zip(c, terms, strict=True)) / 7,
]


def reduced(entries, reduction):
    return lambda m, f, b: reduction(entries(f, b), b)


terms = st.builds(reduced, st.sampled_from(ENTRIES), st.sampled_from(REDUCTIONS))


@settings(max_examples=3 * settings().max_examples)
@given(
    first=terms,
    others=st.lists(terms | st.sampled_from(WHOLE_TERMS), max_size=3),
    join=st.sampled_from(JOINS),
    cuts=st.sets(st.integers(1, COUNT - 1), min_size=1, max_size=4),
    density=st.sampled_from([0.1, 0.5, 0.9]),
    seed=st.integers(0, 1000),
)
def test_any_composition_and_any_cut(first, others, join, cuts, density, seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 3)).double()
    whole = {
        "x": torch.randn(COUNT, 2).double(),
        "y": torch.randint(3, (COUNT,)),
        "t": torch.randn(COUNT, 3).double(),
        "w": torch.rand(COUNT).double() + 0.1,
        "mask": torch.rand(COUNT) < density,
    }
    coefficients = (2 * torch.randn(1 + len(others))).exp().double()

    def loss(m, batch):
        f = m(batch["x"])
        return join([term(m, f, batch) for term in (first, *others)], coefficients)

    params = list(model.parameters())
    v = torch.randn(sum(p.numel() for p in params)).double()
    grads = torch.autograd.grad(loss(model, whole), params, create_graph=True)
    slope = torch.cat([g.flatten() for g in grads]) @ v
    expected = torch.cat([g.flatten() for g in torch.autograd.grad(slope, params)])

    ends = [0, *sorted(cuts), COUNT]
    data = [{k: x[a:b] for k, x in whole.items()} for a, b in itertools.pairwise(ends)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = rla.Hessian(model, data, batch_loss=loss) @ v
    assert (found - expected).norm() <= 1e-6 * expected.norm()
