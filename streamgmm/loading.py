"""``load``: any saved model, as the class that saved it."""

from __future__ import annotations

import os

from streamgmm.estimator.gaussian_mixture import GaussianMixture, load_estimator
from streamgmm.grouped.estimator import GroupedMixture, load_grouped
from streamgmm.grouped.saving import holds_groups
from streamgmm.monitor.monitor import Monitor, load_monitor
from streamgmm.monitor.saving import holds_monitor


def load(path: str | os.PathLike[str]) -> GaussianMixture | GroupedMixture | Monitor:
    """Read what ``save`` or the ``streamgmm`` command wrote.

    Parameters
    ----------
    path : str or path
        A model file, or the zarr store of a grid's models, of this or any earlier release.

    Returns
    -------
    GaussianMixture, GroupedMixture or Monitor
        As it was saved. A stream can go on with ``partial_fit``, and a monitor with ``update``.

    Examples
    --------
    >>> import tempfile
    >>> from streamgmm import GaussianMixture, load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     GaussianMixture().fit([[1], [3]]).save(f"{folder}/model.json")
    ...     load(f"{folder}/model.json").means_
    array([[2.]])
    """
    if holds_monitor(path):
        return load_monitor(path)
    return load_grouped(path) if holds_groups(path) else load_estimator(path)
