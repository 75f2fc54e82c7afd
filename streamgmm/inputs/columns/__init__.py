"""Decides which columns of an input are used, and the role of each."""
