"""The trace estimator: samples of one batch, their allocation, and their statistics."""
