"""The damped Newton step: its objective, quadratic models, directions and line search."""
