"""Writers for the output of ``streamgmm predict``."""
