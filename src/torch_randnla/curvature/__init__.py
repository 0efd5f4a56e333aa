"""Everything that looks inside a model: Hessian operators, traces and the monitor.

A call flows like this.

1. `objective` holds the model, its loss and the `parameters` chosen, and runs one forward pass.
2. `batches` reads the data, `examples` cuts them, and `reduction` finds how their losses add up.
3. `passes` is the loop over them. For each batch, `split` reads the graph, and divides the Hessian
   into the Gauss-Newton part G and the residual R.
4. `operators` multiplies by that. `trace` and `diagonal` sample it with `estimator.sampler`, where
   `estimator.allocation` decides the number of probes and `estimator.ledger` keeps the error bars.
5. `monitor` repeats the trace during training.

`gradients`, `jacobian` and `kronecker` run the same models for other ends.

A model under ``fully_shard`` has no second derivative, and takes `differences` in place of 2 to 4.
"""

from torch_randnla.curvature.diagonal import hessian_diagonal
from torch_randnla.curvature.gradients.influence import influence
from torch_randnla.curvature.gradients.sketches import sketch_gradients
from torch_randnla.curvature.input_traces import divergence, laplacian
from torch_randnla.curvature.jacobian import Jacobian
from torch_randnla.curvature.kronecker.operator import KroneckerFactored
from torch_randnla.curvature.monitor.trace_monitor import TraceMonitor
from torch_randnla.curvature.operators import EmpiricalFisher, GaussNewton, Hessian
from torch_randnla.curvature.trace import hessian_trace

__all__ = [
    "EmpiricalFisher",
    "GaussNewton",
    "Hessian",
    "Jacobian",
    "KroneckerFactored",
    "TraceMonitor",
    "divergence",
    "hessian_diagonal",
    "hessian_trace",
    "influence",
    "laplacian",
    "sketch_gradients",
]
