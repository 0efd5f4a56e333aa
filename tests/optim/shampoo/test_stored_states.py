"""States of every format open in every release. Never write a stored file again: add another.

Each holds the network of `problems`, and its optimizer after thirteen steps.
"""

from pathlib import Path

import torch
from torch.testing import assert_close

from tests.optim.shampoo.problems import batch, network, shampoo, train


def test_a_stored_optimizer_opens_whole_and_goes_on():
    stored = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
    model = network()
    model.load_state_dict(stored["model"])
    optimizer = shampoo(model, lr=1.0, rank=1)
    optimizer.load_state_dict(stored["optimizer"])
    assert_close(optimizer.state_dict()["state"], stored["optimizer"]["state"], rtol=0, atol=0)
    assert optimizer.param_groups[0]["lr"] == 0.01

    before = model(batch(0)).item()
    assert train(model, optimizer, 40, 13)(batch(0)) < before - 0.05
    assert {state["step"] for state in optimizer.state.values()} == {40}
