"""How the losses of batches add up to the loss of all the data taken as one batch.

A loss is a sum of terms. A term that averages counts by what it divides by: examples, unpadded
tokens, class weights. A term that sums counts in full, and a penalty on the weights counts once.

- `rule` says that for each term, and turns it into weights.
- `trial` establishes a rule from behaviour: the gradient of a few examples against those of their
  two parts, under the same random `draws`.
- `inference` infers one from the graphs of several batches, where no batch can be cut.
- `search` chooses among those and the known criteria.
- `weighing` applies the rule during a pass, and revises it if a batch refutes it.
- `shares` applies it to losses that are all at hand: a sharded model's, or an optimizer's ranks'.
"""

from torch_randnla.curvature.reduction.weighing import (
    NO_BATCHES,
    NO_EXAMPLES,
    Reduction,
    Refuted,
    RuleCache,
    check_reduction,
    warn_of_default,
)

__all__ = [
    "NO_BATCHES",
    "NO_EXAMPLES",
    "Reduction",
    "Refuted",
    "RuleCache",
    "check_reduction",
    "warn_of_default",
]
