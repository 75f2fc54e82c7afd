"""Private. Reads the rows of a stream from files, pipes, zarr stores and brokers."""
