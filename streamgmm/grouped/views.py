"""What a fitted ``GroupedMixture`` says about rows, and its models as a table or as maps."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from streamgmm.core.model.checks import checked_policy
from streamgmm.engine.predictions import Predictions
from streamgmm.estimator.arguments import checked_output
from streamgmm.grouped import maps, saving
from streamgmm.grouped.attributes import GroupedAttributes
from streamgmm.grouped.grid_fit import GridFit
from streamgmm.grouped.predictions import GroupPredictor
from streamgmm.inputs.arrays import is_instance
from streamgmm.mixture.denoised import Denoised, halves
from streamgmm.storage.document import as_json


class Views(GroupedAttributes):
    """The methods that leave the models as they are."""

    def _predictor(self, outputs: tuple[str, ...], missing: str | None) -> GroupPredictor:
        missing, models = checked_policy(missing or self._arguments["missing"]), self._models
        shape = models.n_components, self._fitted_state.n_features
        return GroupPredictor(outputs, missing, models, *shape, strict=missing == "raise")

    def _predicted(self, X: Any, name: str, missing: str | None) -> Any:
        is_labelled = checked_output(self._arguments["output"]) == "labelled"
        predictions = Predictions(self._samples(X), self._predictor((name,), missing))
        values = predictions.result(is_labelled)
        is_xarray = is_instance(X, "xarray", "Dataset", "DataArray")  # it may hide a dask array
        return np.asarray(values) if is_xarray and not is_labelled else values

    def predict(self, X: Any, *, missing: str | None = None) -> Any:
        """The most probable component of each row, in its own group's model.

        Parameters
        ----------
        X : table, grid, path or samples
            With the features and the keys.
        missing : {"raise", "drop", "marginalize"}, optional
            By default, the estimator's. Unless it is "raise", an unknown key is no error.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input. A row that has no model, or is dropped, gets -1.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.predict({"sensor": ["a", "z"], "t": [20, 20]}, missing="drop")
        array([ 0, -1])
        """
        return self._predicted(X, "label", missing)

    def predict_proba(self, X: Any, *, missing: str | None = None) -> Any:
        """The responsibility of each component of its own group's model for each row.

        Parameters
        ----------
        X : table, grid, path or samples
            With the features and the keys.
        missing : {"raise", "drop", "marginalize"}, optional
            By default, the estimator's. Unless it is "raise", an unknown key is no error.

        Returns
        -------
        array of shape (n_samples, n_components)
            As wide as the largest model; a component that a model lacks has 0.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.predict_proba({"sensor": ["a", "b"], "t": [20, 20]}).shape
        (2, 1)
        """
        return self._predicted(X, "probability", missing)

    def denoise(self, X: Any) -> Denoised:
        """Estimate each row's true values from its errors, with its own group's model.

        Parameters
        ----------
        X : table, grid, path or samples
            With the features and the keys.

        Returns
        -------
        named tuple of arrays of shape (n_samples, n_features)
            The posterior ``mean`` and ``sd``; NaN for a row that has no model or no value.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture, open_samples
        >>> g = GroupedMixture(GaussianMixture(), "site").fit({"site": [1, 1], "x": [-1, 1]})
        >>> g.denoise(open_samples({"site": [1], "x": [3.0]}, "x", errors=1.0)).mean
        array([[1.5]])
        """
        return halves(self._predicted(X, "denoised", "marginalize"), self._fitted_state.features)

    def score_samples(self, X: Any, *, missing: str | None = None) -> Any:
        """The log-density of each row under its own group's model.

        Parameters
        ----------
        X : table, grid, path or samples
            With the features and the keys.
        missing : {"raise", "drop", "marginalize"}, optional
            By default, the estimator's. Unless it is "raise", an unknown key is no error.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input. A row that has no model, or is dropped, gets NaN.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.score_samples({"sensor": ["a", "b"], "t": [20, 20]}) > -1
        array([ True, False])
        """
        return self._predicted(X, "log_density", missing)

    def tail_probability(self, X: Any, *, missing: str | None = None) -> Any:
        """For each row, the probability that a draw from its group's model has a lower density.

        Parameters
        ----------
        X : table, grid, path or samples
            With the features and the keys.
        missing : {"raise", "drop", "marginalize"}, optional
            By default, the estimator's. Unless it is "raise", an unknown key is no error.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input. A row that has no model, or is dropped, gets NaN.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, GroupedMixture
        >>> rows = {"sensor": list("aaabbb"), "t": [19, 20, 21, 79, 80, 81]}
        >>> g = GroupedMixture(GaussianMixture(), by="sensor").fit(rows)
        >>> g.tail_probability({"sensor": ["a", "b"], "t": [20, 20]}).round(3)
        array([1., 0.])
        """
        return self._predicted(X, "tail_probability", missing)

    def to_frame(self) -> Any:
        """The models as a table.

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
        """The models as maps, with a dimension for each of ``by``.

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
        saved = self._saved
        state = saved.state
        if isinstance(state.models, GridFit):
            grid, (shaped, n_unfitted) = state.models.grid, state.models.lazy_maps()
        else:
            cells = state.models.on_grid(state.dims, state.n_features, state.grid)
            grid, n_unfitted = cells.grid, np.count_nonzero(cells.maps["status"])
            shaped = maps.shaped(copy.deepcopy(cells.maps), grid.shape)
        dataset = maps.as_dataset(shaped, grid, state.feature_names)
        dataset["n_unfitted"] = (), n_unfitted
        return dataset.assign_attrs({saving.ATTRIBUTE: as_json(saving.heading(saved))})
