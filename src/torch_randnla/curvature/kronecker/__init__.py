"""The Kronecker-factored approximation of a model's curvature, with corrected eigenvalues.

`operator` is the public class. `fitting` makes two passes over the data, with the cotangents of
`outputs`: one for each layer's two `bases`, and one for its eigenvalues. `layers` multiplies,
inverts and takes the determinant of one layer's block.
"""
