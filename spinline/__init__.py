"""Streaming reconstruction of quantitative MR images from partial data."""
