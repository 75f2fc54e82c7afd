"""What a fitted estimator says about rows: labels, densities, criteria and samples."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from streamgmm.core.arrays import Array
from streamgmm.core.data.auxiliary import NO_LABEL
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.checks import checked_policy
from streamgmm.core.model.family import Components
from streamgmm.core.mstep.constraints import n_not_fixed
from streamgmm.engine import jobs
from streamgmm.estimator.arguments import checked_output, effective_size, fixed_of
from streamgmm.estimator.attributes import FittedAttributes
from streamgmm.inputs.arrays import is_instance
from streamgmm.mixture.classes import components_of, predicted, samples_for
from streamgmm.mixture.denoised import Denoised, halves
from streamgmm.search.criteria import bic


class Inference(FittedAttributes):
    """The estimator's methods that use the fitted model and do not change it."""

    missing: Any
    output: Any
    random_state: Any
    fixed: Any
    _arguments: Any

    def _predicted(self, X: Any, name: str, missing: str) -> Any:
        """Return the result ``name`` for each row, in the type that ``output`` asks for."""
        is_labelled = checked_output(self.output) == "labelled"
        values = predicted(self.mixture_, X, name, missing, is_labelled)
        # An xarray may be lazy without the user knowing, so compute the array that was asked for.
        is_xarray = is_instance(X, "xarray", "Dataset", "DataArray")
        return np.asarray(values) if is_xarray and not is_labelled else values

    def _n_parameters(self) -> int:
        """Count the free parameters. This is private in scikit-learn too, but people call it."""
        return self._n_free(components_of(self.mixture_))

    def _n_free(self, mixture: Components) -> int:
        """Count the mixture's free parameters, without those that the argument ``fixed`` holds."""
        return n_not_fixed(mixture, fixed_of(self._arguments, mixture.n_features))

    def predict(self, X: Any) -> Any:
        """The most probable component of each row.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input, and labelled as ``output`` says. A row that is dropped, or
            belongs to a background, gets -1.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture(2).fit([[0], [2], [10], [12]])
        >>> gm.predict([[1], [9]])
        array([0, 1])
        """
        return self._predicted(X, "label", self.missing)

    def predict_proba(self, X: Any) -> Any:
        """The responsibility of each component for each row.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.

        Returns
        -------
        array of shape (n_samples, n_components)
            Lazy for lazy input, and labelled as ``output`` says. With a background, a row sums to
            less than 1.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture(2).fit([[0], [2], [10], [12]])
        >>> gm.predict_proba([[6]]).round(6)
        array([[0.5, 0.5]])
        """
        return self._predicted(X, "probability", self.missing)

    def score_samples(self, X: Any) -> Any:
        """The log-density of each row.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input, and labelled as ``output`` says.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture().fit([[-1], [1]])  # a standard normal
        >>> gm.score_samples([[0], [2]]).round(3)
        array([-0.919, -2.919])
        """
        return self._predicted(X, "log_density", self.missing)

    def tail_probability(self, X: Any) -> Any:
        """For each row, the probability that a draw from the model has a lower density.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input, and labelled as ``output`` says.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture().fit([[-1], [1]])  # a standard normal
        >>> gm.tail_probability([[1.96]]).round(3)
        array([0.05])
        """
        return self._predicted(X, "tail_probability", self.missing)

    def denoise(self, X: Any) -> Denoised:
        """Each row's true values, given its errors, with any that are missing filled in.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns, with its ``errors``.

        Returns
        -------
        named tuple of arrays of shape (n_samples, n_features)
            The posterior ``mean`` and ``sd``: lazy for lazy input, and labelled as ``output`` says.

        Examples
        --------
        >>> from streamgmm import GaussianMixture, open_samples
        >>> gm = GaussianMixture().fit([[-1], [1]])  # a standard normal
        >>> mean, sd = gm.denoise(open_samples([[3.0]], errors=[[1.0]]))
        >>> mean.round(3), sd.round(3)
        (array([[1.5]]), array([[0.707]]))
        """
        return halves(self._predicted(X, "denoised", "marginalize"), self.mixture_.features)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted mean log-density.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        y : ignored
            For scikit-learn's pipelines.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.

        Returns
        -------
        float
            Higher is better.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture().fit([[-1], [1]])  # a standard normal
        >>> round(gm.score([[0], [2]], sample_weight=[3, 1]), 3)
        -1.419
        """
        return self._score(X, sample_weight)[0]

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion, with ``n_effective`` as n.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.

        Returns
        -------
        float
            Lower is better.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture().fit([[-1], [1]])  # a standard normal
        >>> round(gm.bic([[-1], [1]]), 2)
        7.06
        """
        score, n, n_parameters = self._score(X, sample_weight)
        return bic(score, n_parameters, n)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """The Akaike information criterion, with ``n_effective`` as n.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.

        Returns
        -------
        float
            Lower is better.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture().fit([[-1], [1]])  # a standard normal
        >>> round(gm.aic([[-1], [1]]), 2)
        9.68
        """
        score, n, n_parameters = self._score(X, sample_weight)
        return -2 * n * score + 2 * n_parameters

    def _score(self, X: Any, sample_weight: Any) -> tuple[float, float, int]:
        """Return the mean log-density, the n of BIC and AIC, and the number of free parameters."""
        mixture = self.mixture_
        samples, components = samples_for(mixture, X, sample_weight), components_of(mixture)
        score, tally = jobs.score(samples, components, checked_policy(self.missing))
        n = effective_size({"n_effective": self.n_effective}) or tally.effective_size
        return score, n, self._n_free(components)

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Draw random rows, seeded by ``random_state``.

        Parameters
        ----------
        n_samples : int
            How many.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The rows, grouped by component.
        labels : ndarray of shape (n_samples,)
            The component of each; -1 for a background.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture(2).fit([[0], [2], [10], [12]])
        >>> X, labels = gm.sample(5)
        >>> X.shape, labels.shape
        ((5, 1), (5,))
        """
        components, state = components_of(self.mixture_), self.random_state
        if n_samples < 1:
            raise InputError(f"n_samples must be at least 1, not {n_samples}.")
        rng = state if isinstance(state, np.random.Generator) else check_random_state(state)
        counts = rng.multinomial(n_samples, components.all_weights / components.all_weights.sum())
        labels = [*range(len(components)), NO_LABEL][: len(counts)]  # The last is a background's.
        return components.draw(counts, rng), np.repeat(labels, counts)

    def to_sklearn(self) -> Any:
        """The same model in scikit-learn.

        Returns
        -------
        sklearn.mixture.GaussianMixture
            Fitted, with these parameters.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture(2).fit([[0], [2], [10], [12]])
        >>> gm.to_sklearn().predict([[9]])
        array([1])
        """
        now = FittedAttributes()  # This holds one state, even if another thread goes on learning.
        now.n_effective, now._state = self.n_effective, self._fitted_state
        converted = now.mixture_.to_sklearn()
        converted.converged_, converted.n_iter_ = now.converged_, now.n_iter_
        converted.lower_bound_, converted.lower_bounds_ = now.lower_bound_, now.lower_bounds_
        return converted
