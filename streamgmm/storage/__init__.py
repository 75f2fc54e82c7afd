"""Private. Model files and checkpoints: versioned JSON, replaced atomically."""
