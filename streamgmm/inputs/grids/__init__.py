"""Inputs that are arrays with named dimensions, and the CF conventions that describe them."""
