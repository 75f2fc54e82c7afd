"""Weighted rows in memory: their auxiliary columns, their validation and their resolution."""
