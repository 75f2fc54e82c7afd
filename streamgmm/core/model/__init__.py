"""The parameters and the sufficient statistics of mixtures, for each component family."""
