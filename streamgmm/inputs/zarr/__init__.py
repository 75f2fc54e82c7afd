"""Reads zarr stores, which may hold samples, weights or a stream."""
