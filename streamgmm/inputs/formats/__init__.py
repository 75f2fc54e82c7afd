"""Each module here opens one input format. ``inputs/dispatch.py`` lists them."""
