"""Inputs that are tables of named columns."""
