"""Fixed-point arrays beyond float64: arithmetic, products and singular values."""

# The relative error of one rounding in float64.
ROUNDOFF = 2.0**-53
