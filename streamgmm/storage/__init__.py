"""Private. Models, checkpoints and pickles as versioned documents, with their migrations."""
