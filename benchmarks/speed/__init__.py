"""The rows of `python -m benchmarks.performance`."""
