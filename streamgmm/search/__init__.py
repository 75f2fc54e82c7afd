"""Private. Finds a good optimum on a bounded sample in memory, for batch fits and streams."""
