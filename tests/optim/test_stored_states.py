"""States of every format open in every release. Never write a stored file again: add another.

Each holds data, and each optimizer with its linear model after two steps of ridge regression.
"""

from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.optim.problems import ALL, flat, mse, ridge_solution, train


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ALL)
def test_a_stored_optimizer_goes_on_to_the_minimum(name, version):
    stored = torch.load(Path(__file__).with_name(f"format_{version}.pt"), weights_only=True)
    model, (X, y), (weights, state) = nn.Linear(4, 2).double(), stored["data"], stored[name]
    assert state["format"] == version
    model.load_state_dict(weights)
    optimizer = ALL[name](model.parameters())
    optimizer.load_state_dict(state)
    if name == "Preconditioned":
        assert_close(optimizer.eigenvalues, state["curvature"]["eigenvalues"])
    else:
        assert optimizer.damping == state["curvature"]["damping"]
    # The weight decay comes from the state.
    train(optimizer, mse(model, X, y), 50 if name == "Preconditioned" else 4)
    assert_close(flat(model), ridge_solution(X, y, 0.1), atol=1e-6, rtol=0)
