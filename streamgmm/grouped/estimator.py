"""The class ``GroupedMixture``, with the methods that fit, export and save its models."""

from __future__ import annotations

import copy
import os
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from streamgmm.estimator.arguments import check_times
from streamgmm.estimator.gaussian_mixture import GaussianMixture, with_arguments
from streamgmm.estimator.state import source_of
from streamgmm.grouped import fitting, maps, saving
from streamgmm.grouped.fitting import GroupedState
from streamgmm.grouped.grid_fit import GridFit
from streamgmm.grouped.inference import GroupedInference
from streamgmm.grouped.models import CellModels
from streamgmm.grouped.streams import KeyedStreams
from streamgmm.grouped.tiles import grid_of
from streamgmm.inputs.samples import as_samples
from streamgmm.online.learning import RowScores
from streamgmm.storage import document, header, pickles
from streamgmm.storage.migrations import Document


class GroupedMixture(GroupedInference, BaseEstimator):  # type: ignore[misc]
    """A mixture for each sensor, site or grid cell, all fitted in one call.

    Parameters
    ----------
    estimator : GaussianMixture
        How each group is fitted. It is not changed. Its ``sample_memory`` is for all groups.
    by : name or position, or a list of them
        Columns that hold each row's key, Hive partition keys, "file" for the file's name, or
        "path". On a grid, dimensions: each cell is then fitted over the others.
    max_groups : int
        More keys than this are an error. The cells of a grid have no limit.

    Attributes
    ----------
    models_ : mapping
        From each key to its ``GaussianMixture``. With several columns, a key is a tuple.
    failures_ : dict
        From each key that has no model to the reason.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names; absent if they had none.
    n_rows_, n_passes_ : int
        The number of rows in all groups, and the number of times that ``fit`` read them.

    Notes
    -----
    A grid that is not in memory is fitted when its models are first used. Only :meth:`to_xarray`
    leaves it lazy.

    Examples
    --------
    >>> from streamgmm import GaussianMixture, GroupedMixture
    >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
    >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
    >>> g.models_["b"].means_
    array([[80.]])
    """

    def __init__(self, estimator: GaussianMixture, by: Any, *, max_groups: int = 100_000) -> None:
        self.estimator = estimator
        self.by = by
        self.max_groups = max_groups

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a model to each group's rows. A group that fails does not stop the others.

        Parameters
        ----------
        X : table, grid, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        y : ignored
            For scikit-learn's pipelines.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.

        Returns
        -------
        GroupedMixture
            This estimator.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> list(g.models_)
        ['a', 'b']
        """
        return self._fit(X, sample_weight, self._console)

    def _fit(self, X: Any, sample_weight: Any, console: Any) -> Self:
        """Do the work of ``fit``, and show progress on the rich ``console`` if there is one."""
        arguments, by = self._arguments, self._by
        with self._writer_lock:
            if arguments["warm_start"] and self._state:
                samples, warm = self._samples(X, sample_weight), self._models
            else:
                samples, warm = as_samples(X, sample_weight, by=by), None
            self._state = fitting.fit(samples, arguments, self._max_groups, warm, console)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, times: Any = None
    ) -> Self:
        """Learn the next rows of each key's stream. New keys may appear at any time.

        A batch that is refused or interrupted changes nothing.

        Parameters
        ----------
        X : table, grid, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        y : ignored
            For scikit-learn's pipelines.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.
        times : array or str, optional
            Each row's time, or the name of its column, for a ``half_life`` such as "6h".

        Returns
        -------
        GroupedMixture
            This estimator.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.partial_fit({"sensor": ["a", "c", "c"], "t": [24, 1, 3]}).models_["c"].means_
        array([[2.]])
        """
        self._learn(X, sample_weight, times, scored=False)
        return self

    def score_and_learn(self, X: Any, sample_weight: Any = None, *, times: Any = None) -> RowScores:
        """Score each row by its key's model, and then learn it as ``partial_fit`` does.

        Parameters
        ----------
        X : table, grid, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.
        times : array or str, optional
            Each row's time, or the name of its column, for a ``half_life`` such as "6h".

        Returns
        -------
        named tuple of arrays
            ``label``, ``log_density`` and ``tail_probability``; in a warm-up, -1, NaN and NaN.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.score_and_learn({"sensor": ["a", "b"], "t": [20, 50]}).tail_probability < 1e-4
        array([False,  True])
        """
        scores = self._learn(X, sample_weight, times, scored=True)
        assert scores is not None
        return scores

    def _learn(self, X: Any, sample_weight: Any, times: Any, scored: bool) -> RowScores | None:
        """Give each row to the stream of its key. If ``scored``, return the rows' scores."""
        check_times(self._arguments["half_life"], times is not None)
        with self._writer_lock:
            if self._state:
                samples, state = self._samples(X, sample_weight, times), self._fitted_state
            else:
                samples = as_samples(X, sample_weight, by=self._by, times=times)
                described = samples.features, samples.n_features, source_of(samples)
                state = GroupedState(self._by, *described, coordinates=grid_of(samples))
            streams = KeyedStreams(state, self._arguments, self._max_groups)
            scores = streams.learn_samples(samples, scored)
            self._state = streams.state
            return scores

    def to_frame(self) -> Any:
        """Return the models as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each component of each group: the key, the weight, the mean and sd of each
            feature, and how the fit went. A group that has no model has one row, with the reason.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.to_frame().set_index("sensor").mean_t.to_dict()
        {'a': 20.0, 'b': 80.0}
        """
        state = self._fitted_state
        return self._models.to_frame(state.key_names, state.feature_names)

    def to_xarray(self) -> Any:
        """Return the models as maps, with a dimension for each of ``by``.

        Returns
        -------
        xarray.Dataset
            ``weights``, ``means``, ``covariances``, ``n_components``, ``log_likelihood``,
            ``converged``, ``status`` and more, on the input's coordinates. They are lazy if the
            grid is yet to be fitted, so ``to_zarr`` writes them from where they are computed.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.to_xarray().means.sel(sensor="b").item()
        80.0
        """
        state = self._fitted_state
        if isinstance(state.models, GridFit):
            grid, (shaped, n_unfitted) = state.models.grid, state.models.lazy_maps()
        else:
            cells = state.models.on_grid(state.dims, state.n_features, state.coordinates)
            grid, n_unfitted = cells.grid, np.count_nonzero(cells.maps["status"])
            shaped = maps.shaped(copy.deepcopy(cells.maps), grid.shape)
        dataset = maps.as_dataset(shaped, grid, state.feature_names)
        dataset["n_unfitted"] = (), n_unfitted
        heading = saving.heading(state, self._arguments, self._max_groups)
        return dataset.assign_attrs({saving.ATTRIBUTE: document.as_json(heading)})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of the models, with any streams' states.

        Parameters
        ----------
        path : str or path
            A local file, replaced atomically. For the cells of a grid it may end in ".zarr": that
            is a store of the maps, which xarray can open too.

        Examples
        --------
        >>> import tempfile
        >>> from streamgmm import GaussianMixture, GroupedMixture, load
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     g.save(f"{folder}/models.json")
        ...     load(f"{folder}/models.json").models_["a"].means_
        array([[20.]])
        """
        if not saving.is_store(path):
            document.write(path, self._snapshot())
        elif isinstance(self._models, CellModels):
            saving.write_store(path, self.to_xarray())
        else:
            raise saving.not_a_grid(path)

    def _snapshot(self) -> Document:
        """Return the entries of a saved file or a pickle."""
        self._computed(self._console)  # a lazy grid has no document until it is fitted
        return saving.to_document(self._fitted_state, self._arguments, self._max_groups)

    @staticmethod
    def _restore(snapshot: Document, dataset: Any = None) -> GroupedMixture:
        """Rebuild an estimator from saved entries. A zarr store's maps are in ``dataset``."""
        state = saving.from_document(snapshot, dataset)
        arguments, max_groups = header.read(snapshot, "arguments", "max_groups")
        by = state.by[0] if len(state.by) == 1 else list(state.by)
        restored = GroupedMixture(with_arguments(arguments), by, max_groups=max_groups)
        restored._state = state
        return restored

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the arguments as they are, and the state as the document of a saved file."""
        attributes = {
            k: v for k, v in super().__getstate__().items() if k not in ("_state", "_writing")
        }
        if self._state:
            attributes["_document"] = document.with_lists(self._snapshot())
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = dict(attributes)
        if pickled := attributes.pop("_document", None):
            state = document.unwrap(pickled, document.GROUPS, saving.from_document, pickles.NAME)
            attributes["_state"] = state
        super().__setstate__(attributes)
