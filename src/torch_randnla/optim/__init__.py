"""Optimizers that use sketched curvature. Each has one public file.

A step flows like this.

1. `step.closure` calls the user's closure and keeps its graph, `step.layout` makes the parameters
   one flat vector, and `step.shards` weighs the ranks.
2. `step.derivatives` multiplies by the Jacobian and the Hessian. `jacobian` has the Gauss-Newton
   matrix, and the rows of its square root.
3. `Preconditioned` fits `step.low_rank` to those products, and passes the gradient through it.
4. The other three run `newton.damped`. A model (`newton.sketched`, `newton.residuals`,
   `newton.dense` or a Nyström one) gives a direction in the metric of `newton.scaling`, and
   `newton.search` its length. `newton.advance` tells convergence from a stall.
5. `step.saving` puts what they remember into a ``state_dict``.

`SketchedShampoo` needs only gradients, and stands apart: see `shampoo`.
"""

from torch_randnla.optim.levenberg_marquardt import LevenbergMarquardt
from torch_randnla.optim.newton_sketch import NewtonSketch
from torch_randnla.optim.nystrom_newton import NystromNewton
from torch_randnla.optim.preconditioned import Preconditioned
from torch_randnla.optim.sketched_shampoo import SketchedShampoo

__all__ = [
    "LevenbergMarquardt",
    "NewtonSketch",
    "NystromNewton",
    "Preconditioned",
    "SketchedShampoo",
]
