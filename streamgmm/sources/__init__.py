"""Private. Where a stream's rows come from, and the loop that polls, learns and saves."""
