"""``Mixture`` and ``Statistics``, with their text forms."""

from streamgmm.mixture.classes import Mixture, Statistics

__all__ = ["Mixture", "Statistics"]
