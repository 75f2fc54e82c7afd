"""The one reader of text tables, for fits and streams: bytes, lines, fields, numbers."""
