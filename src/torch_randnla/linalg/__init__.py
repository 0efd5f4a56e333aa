"""Dense pieces, each written once: Gram products, Cholesky and QR factors, orthonormal bases."""
