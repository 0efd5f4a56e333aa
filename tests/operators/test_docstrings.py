"""The examples in the docstrings of the calls on matrices run, and print what they say."""

import doctest

import pytest

import torch_randnla as rla
from torch_randnla import estimators, kernels, krylov, operators, solvers

PACKAGES = (operators, krylov, solvers, estimators, kernels)
CALLS = [getattr(package, name) for package in PACKAGES for name in package.__all__]


@pytest.mark.parametrize(
    "call", [*CALLS, rla.pca, rla.divergence, rla.laplacian], ids=lambda call: call.__name__
)
def test_the_example(call):
    test = doctest.DocTestParser().get_doctest(call.__doc__, {}, call.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
