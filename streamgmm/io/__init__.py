"""Private. Files, URLs and atomic writes, and what differs between operating systems."""
