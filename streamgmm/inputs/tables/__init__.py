"""Inputs that are tables of columns. ``table.py`` has the class that each such format extends."""
