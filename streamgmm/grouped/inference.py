"""The predictions of a ``GroupedMixture``. Each row is given to the model of its own group."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamgmm.core.arrays import Array, rows_at
from streamgmm.core.data.validation import validate
from streamgmm.core.model.checks import checked_policy
from streamgmm.engine.predictions import BlockPredictor, Predictions, Predictor
from streamgmm.estimator.arguments import checked_output
from streamgmm.grouped.attributes import GroupedAttributes
from streamgmm.grouped.cell_grid import UNKNOWN
from streamgmm.grouped.models import Models
from streamgmm.grouped.outcomes import UnknownKeyError
from streamgmm.inputs.arrays import is_instance
from streamgmm.inputs.columns.keys import rows_of_each
from streamgmm.inputs.source import Block
from streamgmm.mixture.denoised import Denoised, halves

_STACK_OUTPUTS = "log_density", "label", "probability"  # in the order of Stack.sweep
_REMEDY = "With missing='drop' (--missing drop), such rows get -1 and NaN."


class GroupedInference(GroupedAttributes):
    """The methods that apply the models to rows, and leave the models as they are."""

    def _predictor(self, outputs: tuple[str, ...], missing: str | None) -> GroupPredictor:
        """Return the job that computes these ``outputs`` for each block of rows."""
        missing, models = checked_policy(missing or self._arguments["missing"]), self._models
        shape = models.n_components, self._fitted_state.n_features
        return GroupPredictor(outputs, missing, models, *shape, strict=missing == "raise")

    def _predicted(self, X: Any, name: str, missing: str | None) -> Any:
        """Compute the output ``name`` for ``X``, in the form that the ``output`` argument sets."""
        is_labelled = checked_output(self._arguments["output"]) == "labelled"
        predictions = Predictions(self._samples(X), self._predictor((name,), missing))
        values = predictions.result(is_labelled)
        is_xarray = is_instance(X, "xarray", "Dataset", "DataArray")  # It may hold a dask array.
        return np.asarray(values) if is_xarray and not is_labelled else values

    def predict(self, X: Any, *, missing: str | None = None) -> Any:
        """Return the most probable component of each row, in its own group's model.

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
        """Return each row's responsibilities, for the components of its own group's model.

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
        """Return the log-density of each row under its own group's model.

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
        """Return the probability that a draw from each row's own model has a lower density.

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


@dataclass(frozen=True, repr=False)
class GroupPredictor(BlockPredictor):
    """Predicts rows by their keys. An unknown key is an error if ``strict``, or else -1 and NaN."""

    models: Models
    n_components: int
    n_features: int
    strict: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_components, self.n_features

    def on_block(self, block: Block) -> dict[str, Array]:
        """Return the outputs for a block. If possible, one kernel call serves all of its groups."""
        assert block.keys is not None
        indices, mixture_at, stack = self.models.mixtures_for(block.keys)
        if self.strict and (indices == UNKNOWN).any():
            row = int((indices == UNKNOWN).argmax())
            if block.keys.is_missing[row]:
                raise UnknownKeyError(f"A row's key is missing. {_REMEDY}")
            key = block.keys.at(row)
            raise UnknownKeyError(f"There is no model for the key {key!r}. {_REMEDY}")
        table, has_model = block.locations, (indices >= 0).astype(float)
        valid, kept, _ = validate(table, has_model, self.missing, auxiliary=self.auxiliary)
        kept = np.arange(len(valid)) if kept is None else kept
        results = {name: self.blank(name, len(table)) for name in self.outputs}
        if len(kept) and stack and valid.is_plain and set(self.outputs) <= set(_STACK_OUTPUTS):
            order = kept[indices[kept].argsort(kind="stable")]
            locations = rows_at(self.auxiliary.locations(table), order)
            swept = stack().sweep(locations, indices[order], self.wanted, self.n_components)
            for name in self.outputs:
                results[name][order] = swept[_STACK_OUTPUTS.index(name)]
            return results
        needed, codes = np.unique(indices[kept], return_inverse=True)
        for index, rows in zip(needed.tolist(), rows_of_each(codes, len(needed)), strict=True):
            mixture = mixture_at(index)
            assert mixture is not None
            predictor = Predictor(self.outputs, self.missing, mixture, auxiliary=self.auxiliary)
            for name, values in predictor.on_locations(table[kept[rows]]).items():
                if name == "probability":
                    values = np.pad(values, ((0, 0), (0, self.n_components - len(mixture))))
                results[name][kept[rows]] = values
        return results
