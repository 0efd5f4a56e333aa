"""Every public callable of the sketches and of the low-rank methods has an example that runs."""

import doctest
import inspect

import pytest

import torch_randnla as rla
from torch_randnla import lowrank

CALLS = [getattr(package, name) for package in (rla.sketch, lowrank) for name in package.__all__]


@pytest.mark.parametrize("call", [*CALLS, rla.sketch.Sketch.concatenated], ids=lambda f: f.__name__)
def test_the_example_runs_and_every_argument_is_described(call):
    test = doctest.DocTestParser().get_doctest(call.__doc__, {}, call.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
    for name in inspect.signature(call).parameters.keys() - {"self"}:
        assert f"{name}: " in call.__doc__
