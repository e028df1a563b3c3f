"""What the compiler makes of the hot paths for an A100. No GPU is needed, and nothing is timed."""
