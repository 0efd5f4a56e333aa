"""The Hessian's quadratic form, from one forward sweep of tangents over the autograd graph.

With t_k the tangent at the inputs of op k, and M_k the Hessian of that op alone weighted by the
loss's gradient at its output,

    v'Hv = Σ t_k'M_k t_k,    Hv = Σ J_k'M_k t_k.

The first needs no backward pass, and the second an ordinary one that is seeded with each M_k t_k.
Every tangent has a first axis of its own, so that one sweep carries several probes.

`sweep` orders the work. The ops' rules are in `elementwise`, `moves`, `bilinear` and
`normalizations`. Any other op gets the rule in `general`, which asks autograd.
"""
