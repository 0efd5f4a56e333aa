"""Saved states: through torch.distributed.checkpoint, and refused when they do not fit."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_state_dict,
)

from tests.optim.problems import ALL, flat, mse, network, regression, train
from torch_randnla.optim import Preconditioned

X, y = regression(60)
MAKERS = {
    **ALL,
    "Adam": lambda p, **options: Preconditioned(torch.optim.Adam(p, 0.05), 3, 4, **options),
    "stateless": lambda p, **options: Preconditioned(torch.optim.SGD(p, 0.1), 3, 4, **options),
}
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


def trained(make, steps, seed=0):
    model = network()
    optimizer = make(model.parameters(), seed=seed)
    train(optimizer, mse(model, X, y), steps)
    optimizer.zero_grad()
    return model, optimizer


def collected(model, optimizer, way):
    if way == "stateful":
        return {"model": model, "optimizer": optimizer}
    weights, state = get_state_dict(model, optimizer, options=WAYS[way])
    return {"model": weights, "optimizer": state}


WAYS = {
    "stateful": None,
    "plain": None,
    "full": StateDictOptions(full_state_dict=True, cpu_offload=True),
    "flattened": StateDictOptions(flatten_optimizer_state_dict=True),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_distributed_checkpoint_resumes_bit_for_bit(make, way, tmp_path):
    if way == "stateful" and make not in (
        ALL["NewtonSketch"],
        ALL["NystromNewton"],
        MAKERS["stateless"],
    ):
        # Loaded this way, torch's own optimizers lose their momentum unless they have stepped.
        fresh = trained(make, 1, seed=5)
    else:
        fresh = trained(make, 0, seed=5)
    saved = trained(make, 2)
    rates = [group["lr"] for group in saved[1].param_groups]
    dcp.save(collected(*saved, way), checkpoint_id=tmp_path)
    dcp.load(target := collected(*fresh, way), checkpoint_id=tmp_path)
    if way != "stateful":
        states = {"model_state_dict": target["model"], "optim_state_dict": target["optimizer"]}
        set_state_dict(*fresh, **states, options=WAYS[way])
    expected = flat(trained(make, 4)[0])
    for model, optimizer in (saved, fresh):
        assert [group["lr"] for group in optimizer.param_groups] == rates
        train(optimizer, mse(model, X, y), 2)
        assert torch.equal(flat(model), expected)


@pytest.mark.parametrize("make", ALL.values(), ids=ALL)
def test_a_damaged_state_is_refused_and_changes_nothing(make):
    good = trained(make, 3)[1].state_dict()
    model, optimizer = trained(make, 1)
    for key, value in good["curvature"].items():
        state = copy.deepcopy(good)
        del state["curvature"][key]
        with pytest.raises(ValueError, match=f"lacks {key}"):
            trained(make, 0)[1].load_state_dict(state)
        if isinstance(value, torch.Tensor):
            state["curvature"][key] = value[1:]
            with pytest.raises(ValueError, match="does not fit"):
                optimizer.load_state_dict(state)
    state = copy.deepcopy(good)
    del state["param_groups"][0]["lr"]
    with pytest.raises(ValueError, match="lacks lr"):
        optimizer.load_state_dict(state)
    train(optimizer, mse(model, X, y), 1)
    assert torch.equal(flat(model), flat(trained(make, 2)[0]))


@pytest.mark.parametrize(("saved", "own"), [("Adam", "Preconditioned"), ("Preconditioned", "Adam")])
def test_the_state_of_another_wrapped_optimizer_is_refused(saved, own):
    model, optimizer = trained(MAKERS[own], 2)
    with pytest.raises(ValueError, match="not that of this"):
        optimizer.load_state_dict(trained(MAKERS[saved], 2)[1].state_dict())
    train(optimizer, mse(model, X, y), 2)
    assert torch.equal(flat(model), flat(trained(MAKERS[own], 4)[0]))
