"""States of every format open in every release. Never write a stored file again: add another.

Each holds the network of `problems`, and its optimizer after thirteen steps.
"""

import copy
from pathlib import Path

import torch
from torch.testing import assert_close

from tests.optim.shampoo.problems import flat, network, shampoo, train


def test_a_stored_optimizer_opens_whole_and_goes_on():
    stored = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
    model = network()
    model.load_state_dict(stored["model"])
    optimizer = shampoo(model, lr=1.0, rank=1)
    optimizer.load_state_dict(stored["optimizer"])
    assert_close(optimizer.state_dict()["state"], stored["optimizer"]["state"], rtol=0, atol=0)
    assert optimizer.param_groups[0]["lr"] == 0.01

    restarted = copy.deepcopy(model)
    train(restarted, shampoo(restarted), 16, 13)
    train(model, optimizer, 16, 13)
    unbroken = network()
    train(unbroken, shampoo(unbroken), 16)
    assert (flat(model) - flat(unbroken)).norm() < 0.01 * (flat(restarted) - flat(unbroken)).norm()
