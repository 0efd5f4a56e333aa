"""The search for the layout of examples that puts the most parameters on the per-example path."""

from collections.abc import Collection, Sequence

from torch_randnla.autograd.example_axis import ExampleLayout, candidate_layouts
from torch_randnla.autograd.graph import Graph, Op, Port
from torch_randnla.autograd.weight_blocks import WeightBlock, find_blocks


def find_weight_blocks(
    graph: Graph, counts: Sequence[int], wanted: Sequence[int], ignored: Collection[Op]
) -> tuple[ExampleLayout | None, dict[int, list[WeightBlock]], dict[int, str]]:
    """The best layout, the blocks of each parameter that has them, and the others' obstacles."""
    best: tuple[ExampleLayout | None, dict[int, list[WeightBlock]]] = (None, {})
    for layout in candidate_layouts(graph, counts if wanted else ()):
        blocks = {}
        for k in wanted:
            leaf = graph.leaves[k]
            if leaf and (found := find_blocks(k, Port(leaf, 0), layout, ignored)) is not None:
                blocks[k] = found
        if len(blocks) > len(best[1]):
            best = layout, blocks
        if len(blocks) == len(wanted):
            break
    leaves = {k: graph.leaves[k] for k in wanted if k not in best[1]}
    return *best, {k: op.consumers[0][0].name for k, op in leaves.items() if op and op.consumers}
