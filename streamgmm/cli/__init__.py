"""Private. The ``streamgmm`` command; its flags are public."""
