"""Loads any saved model as the class that saved it."""

from __future__ import annotations

import os
from typing import Any

from streamgmm.estimator.gaussian_mixture import GaussianMixture
from streamgmm.grouped.estimator import GroupedMixture
from streamgmm.grouped.saving import holds_groups, read_store
from streamgmm.monitor.monitor import Monitor
from streamgmm.storage import document

_RESTORERS: dict[str, Any] = {
    document.MODEL: GaussianMixture._restore,
    document.GROUPS: GroupedMixture._restore,
    document.MONITOR: Monitor._restore,
}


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
    its_format = document.model_format(path)
    if its_format is None and holds_groups(path):
        return read_store(path, GroupedMixture._restore)
    its_format = its_format or document.MODEL  # For any other file, ``read`` raises the error.
    return document.read(path, its_format, _RESTORERS[its_format])
