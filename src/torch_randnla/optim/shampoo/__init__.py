"""The parts of `SketchedShampoo`.

`routing` decides which parameters are matrices. `batch` stacks those of one shape, and `axes` says
which part of them this process holds. `screening` takes bad gradients out. Then `matrices` takes a
step with the Kronecker factors of `factor` and the cap of `outliers`, and `adamw` takes one for all
other parameters.
"""
