"""Adding matrices to hashed buckets, through a table with a bucket and a sign for each entry."""

from torch import Tensor


def add_hashed(
    sums: Tensor,
    matrices: Tensor,
    row_buckets: Tensor,
    row_signs: Tensor,
    column_buckets: Tensor,
    column_signs: Tensor,
) -> None:
    signed = (matrices * (row_signs[..., None] * column_signs)).flatten(1).to(sums.dtype)
    buckets = (row_buckets[..., None] + column_buckets).flatten(-2)
    sums.scatter_add_(1, buckets.expand(signed.shape), signed)
