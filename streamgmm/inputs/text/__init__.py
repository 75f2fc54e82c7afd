"""Text tables: decoding, working out their form, and parsing them once."""
