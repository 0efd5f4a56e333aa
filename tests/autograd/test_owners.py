"""The owners of an op's input, against the zeros of its dense Jacobian."""

import pytest
import torch
import torch.nn.functional as F

from torch_randnla.autograd.example_axis import ExampleLayout
from torch_randnla.autograd.graph import Port, graph_of

ORDER, TWICE = torch.tensor([2, 0, 3, 1]), torch.tensor([3, 3, 0, 1, 0])
MASK = torch.tensor([True, False, True, True])
GRID = torch.tensor([[1, 0, 3, 2], [0, 0, 1, 1], [3, 2, 1, 0], [2, 2, 2, 3]])


def written(x, place, value):
    x = x.clone()
    x[place] = value
    return x


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, shift):
        ctx.save_for_backward(x)
        ctx.shift = shift
        return x.roll(shift, 0) ** 3

    @staticmethod
    def backward(ctx, g):
        return 3 * ctx.saved_tensors[0] ** 2 * g.roll(-ctx.shift, 0), None


FUNCTIONS = {
    "rows": lambda x: x[ORDER],
    "rows twice": lambda x: x[TWICE],
    "masked rows": lambda x: x[MASK],
    "mask of two axes": lambda x: x[GRID > 1],
    "middle axis": lambda x: x[:, ORDER - 4],
    "separated indices": lambda x: x[ORDER, :, ORDER.flip(0)],
    "grid of indices": lambda x: x[GRID, ORDER],
    "index_select": lambda x: x.index_select(-2, TWICE),
    "gather": lambda x: x.gather(0, GRID[..., None].expand(4, 4, 4)),
    "gather of features": lambda x: x.gather(2, GRID.expand(4, 4, 4)[..., :2]),
    "gather of a corner": lambda x: x.gather(1, GRID[:2, :3, None]),
    "index_add": lambda x: x.new_zeros(5, 4, 4).index_add(0, TWICE[:4], x),
    "index_copy": lambda x: x.index_copy(0, ORDER[:2], x[2:]),
    "index_put": lambda x: written(x, (ORDER[:2], ORDER[2:]), x[0, :2]),
    "broadcast index_put": lambda x: written(x * 0, MASK, x[1]),
    "scatter": lambda x: x.scatter(0, ORDER[:2, None, None].expand(2, 4, 4), x[:2]),
    "scatter_add": lambda x: torch.zeros_like(x).scatter_add(1, GRID[..., None].expand_as(x), x),
    "masked_scatter": lambda x: torch.zeros_like(x).masked_scatter(MASK[:, None, None], x),
    "slice": lambda x: x[-3::2, 1:],
    "select": lambda x: x[-1],
    "split and cat": lambda x: torch.cat((x.split(3)[1], x.new_ones(2, 4, 4), x.split(3)[0])),
    "stack": lambda x: torch.stack(x.unbind(1)[::-1]),
    "written slice": lambda x: written(x, slice(2), x[2:].flip(0)),
    "reshape": lambda x: x.permute(1, 2, 0).reshape(8, 2, 4),
    "roll": lambda x: x.roll(1, 0),
    "pad": lambda x: F.pad(x, (0, 0, 1, 0, 1, -1)),
    "sort": lambda x: x.sort(0).values,
    "repeat": lambda x: x.repeat(1, 2, 1),
    "unfold": lambda x: x.unfold(1, 2, 1),
    "softmax": lambda x: x.softmax(1),
    "sum": lambda x: x.sum(1),
    "cumsum": lambda x: x.cumsum(0),
    "unlisted": lambda x: x.cumprod(1).tan(),
    "product": lambda x: x @ x,
    "constant factor": lambda x: torch.eye(4)[ORDER].to(x) @ x[0] @ torch.eye(4)[ORDER].to(x),
    "layer_norm": lambda x: F.layer_norm(x, (4,)),
    "pooling": lambda x: F.avg_pool1d(x, 2),
    "custom": lambda x: Cube.apply(x, 0),
    "mixing custom": lambda x: Cube.apply(x, 1),
}
# For some owners, the rules of these give up although no two examples meet.
CAUTIOUS = {"mixing custom", "constant factor", "pooling"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_entry_is_owned_by_the_one_example_that_it_reaches(name):
    leaf = torch.randn(4, 4, 4, dtype=torch.float64, requires_grad=True)
    x = leaf.sin()
    y = FUNCTIONS[name](x)
    reaches = torch.autograd.functional.jacobian(FUNCTIONS[name], x, vectorize=False) != 0
    graph = graph_of(y.cos().sum(), [leaf])
    port = Port(graph.of_node[x.grad_fn], 0)
    for axes in ((0,), (1,), (-1,), (0, 1)):
        size = [n if k in [a % y.ndim for a in axes] else 1 for k, n in enumerate(y.shape)]
        owners = (torch.randperm(torch.Size(size).numel()) % 3).view(size)
        examples = ExampleLayout(graph, 3, lambda *_, owners=owners: owners).examples(port)
        truth = torch.stack([reaches[(owners == i).expand(y.shape)].any(0) for i in range(3)])
        if examples is None:
            assert truth.sum(0).max() > 1 or name in CAUTIOUS, axes
        else:
            found = examples.owners(x.shape).expand(x.shape)
            assert all((found[truth[i]] == i).all() for i in range(3)), axes
            values = torch.randn(3, dtype=torch.float64)
            spread = examples.spread(values, x.shape) * truth.any(0)
            assert torch.allclose(examples.totals(spread), values * truth.flatten(1).sum(1))
