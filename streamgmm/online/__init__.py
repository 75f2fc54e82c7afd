"""Private. Keeps a model current from a stream of rows."""
