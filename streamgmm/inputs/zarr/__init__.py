"""Reading zarr. Samples, weights and streams can each be held in it."""
