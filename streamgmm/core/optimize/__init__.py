"""Repeats EM steps on rows in memory until they converge, accelerated by L-BFGS."""
