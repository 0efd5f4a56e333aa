"""Whole objects that were pickled with a released commit open, and go on as they did then."""

import copy
import io
from pathlib import Path

import pytest
import torch

from tests.promises.pickled import CASES


@pytest.fixture(scope="module")
def stored():
    return torch.load(Path(__file__).with_name("format_1_objects.pt"), weights_only=False)


def pickled_again(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled_again])
@pytest.mark.parametrize("name", CASES)
def test_a_released_pickle_gives_its_result(stored, name, duplicate):
    result = CASES[name][1](duplicate(stored["objects"][name]))
    torch.testing.assert_close(result, stored["results"][name], rtol=1e-5, atol=1e-6)
