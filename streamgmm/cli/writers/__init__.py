"""The output of ``streamgmm predict``: a module for each kind of file."""
