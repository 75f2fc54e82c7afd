"""Pictures of a fit. They show a sample of the rows, so the data may have any size."""

from streamgmm.plot.figures import convergence, groups, labels, mixture, scores

__all__ = ["convergence", "groups", "labels", "mixture", "scores"]
