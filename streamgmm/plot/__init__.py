"""Pictures of a fit. The data in them is the survey's bounded sample, so any size will do."""

from streamgmm.plot.figures import convergence, groups, labels, mixture, scores

__all__ = ["convergence", "groups", "labels", "mixture", "scores"]
