"""Private. Arrays in, arrays out: no dask and no I/O."""
