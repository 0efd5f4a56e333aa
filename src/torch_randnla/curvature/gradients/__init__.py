"""Sketches of every example's gradient, and influence scores from them.

`sketches` is the call and its result. For each batch, `rows` gets the examples' gradients as
factors from one backward pass, and `tensor_sketch` is the matrix that it multiplies them by.
`interaction` refuses a model whose examples have no gradients of their own.
"""
