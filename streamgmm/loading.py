"""``load``: any saved model, as the class that saved it."""

from __future__ import annotations

import os

from streamgmm.estimator.gaussian_mixture import GaussianMixture, load_estimator
from streamgmm.grouped.estimator import GroupedMixture, load_grouped
from streamgmm.grouped.saving import holds_groups


def load(path: str | os.PathLike[str]) -> GaussianMixture | GroupedMixture:
    """Read what ``save`` or the ``streamgmm`` command wrote.

    Parameters
    ----------
    path : str or path
        A model file, or the zarr store of a grid's models, of this or any earlier release.

    Returns
    -------
    GaussianMixture or GroupedMixture
        As it was saved. A stream can go on with ``partial_fit``.

    Examples
    --------
    >>> import tempfile
    >>> from streamgmm import GaussianMixture, load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     GaussianMixture().fit([[1], [3]]).save(f"{folder}/model.json")
    ...     load(f"{folder}/model.json").means_
    array([[2.]])
    """
    return load_grouped(path) if holds_groups(path) else load_estimator(path)
