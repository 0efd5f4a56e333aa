"""A node that lacks a saved field is not trusted, whichever field that is."""

import contextlib
import ctypes
import gc
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla
from tests.curvature import oracle, zoo
from tests.curvature.enumeration import mean_samples
from tests.curvature.test_algebra import assert_totals
from torch_randnla.autograd.nodes import Node, upstream_first
from torch_randnla.autograd.op_table import RECORDS


@contextlib.contextmanager
def hidden(node_type, field):
    """Take a field from one of torch's node classes, as a new version of torch might."""
    (table,) = gc.get_referents(vars(node_type))
    kept = table.pop(f"_saved_{field}")
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(node_type))
    try:
        yield
    finally:
        table[f"_saved_{field}"] = kept
        ctypes.pythonapi.PyType_Modified(ctypes.py_object(node_type))


def test_this_torch_has_every_field_of_the_table():
    checked = 0
    for kind, record in RECORDS.items():
        for overload in range(6):
            if node_type := getattr(torch._C._functions, f"{kind}Backward{overload}", None):
                fields = record.fields[overload if len(record.fields) > 1 else 0]
                assert all(hasattr(node_type, f"_saved_{name}") for name in fields), node_type
                checked += 1
    assert checked > 150


def test_a_field_outside_the_record_cannot_be_read():
    node = Node(torch.ones(2, requires_grad=True).sum().grad_fn)
    with pytest.raises(KeyError, match="SumBackward0 has no field 'dim'"):
        node.saved("dim")


@pytest.mark.parametrize("name", ["batch_statistics", "smooth", "einsum_and_temperature"])
def test_the_trace_is_right_with_any_one_field_hidden(name):
    model, (x, y), criterion = zoo.CASES[name]()
    dense = oracle.dense_hessian(model, lambda m: criterion(m(x), y))
    nodes = {type(node): Node(node) for node, _ in upstream_first([criterion(model(x), y).grad_fn])}
    fields = [(t, field) for t, node in nodes.items() for field in sorted(node._fields)]
    assert len(fields) >= 8
    for node_type, field in fields:
        with hidden(node_type, field), warnings.catch_warnings(action="ignore"):
            assert Node(nodes[node_type].node).kind == "Unknown"
            assert_totals(mean_samples(model, (x, y), criterion), model, dense)


def test_the_jacobians_rows_are_right_with_a_field_hidden():
    model, x = nn.Linear(3, 1).double(), torch.randn(9, 3, dtype=torch.float64)
    y = x.sin().sum(1, keepdim=True)
    optimizer = rla.optim.LevenbergMarquardt(model.parameters(), damping=0.0)
    with hidden(type(model(x).grad_fn), "mat1"):
        optimizer.step(lambda: model(x) - y)
    best = torch.linalg.lstsq(F.pad(x, (0, 1), value=1.0), y).solution
    torch.testing.assert_close(model.weight.detach(), best[:3].T)
