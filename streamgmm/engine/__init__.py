"""Private. Runs a function over blocks and reduces, on threads or a cluster."""
