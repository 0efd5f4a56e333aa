"""The only reader of autograd nodes.

A forward pass runs inside `model_state` and `parameter_writes`, which leave the model as it was
found, and inside `decompositions`, which gives its graph true second derivatives:

- `rewriting` runs replacements for torch's functions, and `eager` undoes compiling and checkpoints;
- `attention` and `recurrences` unfuse layers, and `roots` and `saturation` mend 0/0 and overflow;
- `custom_ops` and `custom_functions` pass foreign code to `examination`, and `opaque` supplies what
  that finds missing.

`graph` then reads the loss's nodes, through `nodes` and by the records of `op_table`. From that
graph follow

- `loss_weights`: the terms of the loss, and what each divides by;
- `loss_hessian`, `loss_tail` and `convex_terms`: the loss's own Hessian in the model's outputs, and
  its root;
- `example_axis`: which entries of each tensor belong to which example (`examples`), by the rules of
  `strides` and `owners`;
- `weight_uses`, `use_search`, `weight_maps`, `weight_blocks` and `row_uses`: each example's
  gradient, as factors, for the parameters that `block_search` finds them for;
- `products`: products with the Jacobian, the Hessian and the Gauss-Newton matrix.
"""

from torch_randnla.autograd import routing  # noqa: F401  # It registers its decompositions.
