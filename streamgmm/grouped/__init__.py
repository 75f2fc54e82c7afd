"""A model for each key of a table or a stream, or for each cell of a grid."""

from streamgmm.grouped.estimator import GroupedMixture

__all__ = ["GroupedMixture"]
