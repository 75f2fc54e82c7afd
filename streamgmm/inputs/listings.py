"""Gives the classes of ``io/listings.py`` under a second name."""

from streamgmm.io.listings import Listing, RemoteListing

__all__ = ["Listing", "RemoteListing"]
