"""Which parameters are preconditioned as matrices, and at what rank."""

import math
import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

Route: TypeAlias = Literal["matrix", "stack", "adamw"]
Shape: TypeAlias = Sequence[int]

ROUTES = ("auto", "matrix", "stack", "adamw")

# These match the last name before ".weight", or the name of a bare parameter.
_EMBEDDING = re.compile(r"emb|^(wte|wpe|shared|pos|positions?|tokens?)$|bias|_tokens?$")
_OUTPUT = re.compile(r"(^|_)(head|classifier|score|logits)$")
# A numbered block with named layers inside, as in "layers.11.mlp.weight".
_INSIDE_BLOCK = re.compile(r"(^|\.)\d+\.[^.]+\.")

# No hidden layer in common use is both this tall and this many times taller than wide.
_VOCABULARY_ROWS, _VOCABULARY_ASPECT = 8192, 7.5
# The last axis of a one-dimensional convolution is shorter than this, and an expert is wider.
_LEAST_EXPERT_WIDTH = 32
# The default rank is this multiple of the root of the shorter side, so that the step's share of
# the time grows slowly with the width.
_RANK_PER_ROOT = 4
_RANK_MULTIPLE = 8  # Matrix products are fastest on whole vector registers.


def matrix_shape(shape: Shape, route: Route) -> tuple[int, int, int]:
    """How many matrices a parameter holds, and their numbers of rows and columns."""
    if route == "stack":
        return shape[0], shape[1], math.prod(shape[2:])
    return 1, shape[0], math.prod(shape[1:])


def factor_ranks(rows: int, columns: int, rank: int | None) -> tuple[int, int]:
    """The ranks of the left and right factor. One less than a side is already exact."""
    if rank is None:
        side = min(rows, columns)
        multiples = round(_RANK_PER_ROOT * math.sqrt(side) / _RANK_MULTIPLE)
        rank = min(_RANK_MULTIPLE * multiples, side - 1)
    return min(rank, rows - 1), min(rank, columns - 1)


def _is_vocabulary(shape: Shape) -> bool:
    return len(shape) == 2 and shape[0] >= max(_VOCABULARY_ROWS, _VOCABULARY_ASPECT * shape[1])


def _layer_name(name: str) -> str:
    return name.lower().removesuffix(".weight").rpartition(".")[2]


def _automatic_route(shape: Shape, name: str) -> Route:
    layer = _layer_name(name)
    if len(shape) == 2:
        named = _EMBEDDING.search(layer) or _OUTPUT.search(layer)
        return "adamw" if named or _is_vocabulary(shape) else "matrix"
    if len(shape) == 3 and shape[0] > 1 and "conv" not in layer:
        is_stack = "expert" in name.lower() or min(shape[1:]) >= _LEAST_EXPERT_WIDTH
        return "stack" if is_stack else "matrix"
    return "matrix"


def route_of(shape: Shape, name: str, wanted: str) -> Route:
    """The route of one parameter, whose name may be empty. Vectors always go to AdamW."""
    if len(shape) < 2 or wanted == "adamw" or 0 in shape:
        return "adamw"
    route: Route = "stack" if wanted == "stack" and len(shape) > 2 else "matrix"
    if wanted == "auto":
        route = _automatic_route(shape, name)
    return route if min(matrix_shape(shape, route)[1:]) > 1 else "adamw"


def output_layer(shapes: Sequence[Shape], names: Sequence[str]) -> int | None:
    """The index of the output layer among all of a model's parameters, if its name hides it.

    It is the last matrix, unless that is the only one, or lies inside a block, or the model has a
    vocabulary, in which case its output layer has that shape too.
    """
    weights = [index for index, shape in enumerate(shapes) if len(shape) > 1]
    if len(weights) < 2 or any(map(_is_vocabulary, shapes)):
        return None
    last = weights[-1]
    is_named = any(_OUTPUT.search(_layer_name(names[index])) for index in weights)
    if is_named or len(shapes[last]) != 2 or _INSIDE_BLOCK.search(names[last]):
        return None
    return last
