"""The E-step: responsibilities, log-densities and sufficient statistics for a block of rows."""
