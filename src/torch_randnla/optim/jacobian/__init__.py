"""The rows of the Jacobian of a vector of residuals, from a few backward passes."""
