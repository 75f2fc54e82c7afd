"""Reading of text tables and JSON Lines. Fits and streams both use it."""
