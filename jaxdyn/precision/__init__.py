"""Fixed-point arrays beyond float64: arithmetic, products and singular values."""
