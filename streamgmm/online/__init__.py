"""Private. Keeps a model current from a stream, and reads the sources of streams."""
