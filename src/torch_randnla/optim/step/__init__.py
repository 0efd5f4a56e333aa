"""What a step of any optimizer uses: the closure, flat vectors, the ranks, the curvature."""
