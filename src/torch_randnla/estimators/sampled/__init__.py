"""Matrices and products that are approximated by a sample of their terms."""
