"""``Mixture`` and ``Statistics``: the public classes for the core's components and moments.

They are in a layer above ``engine/``, because their methods accept every kind of input. Each class
creates objects of the other, so they share a module.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamgmm.core.arrays import Array, in_user_units
from streamgmm.core.data.validation import Tally
from streamgmm.core.exceptions import InputError
from streamgmm.core.model.algebra import conditional
from streamgmm.core.model.checks import (
    checked_array,
    checked_gaussians,
    checked_policy,
    checked_ridge,
)
from streamgmm.core.model.family import Components
from streamgmm.core.model.gaussians import Gaussians, only_gaussians, require_gaussians
from streamgmm.core.model.registry import family_named
from streamgmm.core.model.statistics import Moments
from streamgmm.core.mstep.constraints import Constraints
from streamgmm.core.mstep.floor import Floor
from streamgmm.core.mstep.maximize import MStep
from streamgmm.engine import jobs
from streamgmm.engine.blas import single_threaded_blas
from streamgmm.engine.predictions import Predictions, Predictor
from streamgmm.inputs.columns.roles import Column, find
from streamgmm.inputs.columns.selection import Reading
from streamgmm.inputs.samples import Samples, as_samples
from streamgmm.mixture import conversion, text
from streamgmm.storage import document, old_pickles, pickles

if TYPE_CHECKING:
    import xarray
    from sklearn.mixture import GaussianMixture as SklearnMixture


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Mixture:
    """An immutable Gaussian mixture.

    Parameters
    ----------
    weights : array of shape (n_components,)
        The mixing weights, summing to one.
    means : array of shape (n_components, n_features)
        For one feature, the shape (n_components,) will do.
    covariances : array
        In scikit-learn's shape for the covariance type.
    covariance_type : {"full", "tied", "diag", "spherical"}, optional
        By default, the one that the shape of ``covariances`` fits.
    features : sequence of str, optional
        Tables are then matched by these names.

    Examples
    --------
    >>> from streamgmm import Mixture
    >>> Mixture([0.25, 0.75], [0, 10], [1, 4], features=["x"])
    Mixture of 2 Gaussians in 1 feature, spherical covariance
       weight             x
    0  0.2500   0.00 ± 1.00
    1  0.7500  10.00 ± 2.00
    """

    __slots__ = ("_components", "_features", "_reading")

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike,
        covariance_type: str | None = None,
        features: Sequence[str] | None = None,
    ) -> None:
        family = None if covariance_type is None else family_named(covariance_type)
        self._components: Components = checked_gaussians(weights, means, covariances, family)
        self._features = None if features is None else tuple(map(str, features))
        self._reading: Reading = {}
        if self._features is not None and len(self._features) != self.n_features:
            raise InputError(
                f"There are {len(self._features)} names for {self.n_features} features."
            )

    @property
    def weights(self) -> Array:
        """The mixing weights, of shape (n_components,)."""
        return _read_only(self._components.weights)

    @property
    def background_weight(self) -> float:
        """The mixing weight of the uniform background; 0 without one."""
        return background.weight if (background := self._components.background) else 0.0

    @property
    def means(self) -> Array:
        """The means, of shape (n_components, n_features)."""
        return _read_only(self._components.means)

    @property
    def covariances(self) -> Array:
        """The covariances, in scikit-learn's shape for the covariance type."""
        return _read_only(self._components.family.compact(self._components.covariances))

    @property
    def covariance_type(self) -> str:
        """One of "full", "tied", "diag" and "spherical", or one of mclust's codes."""
        return self._components.family.name

    @property
    def features(self) -> tuple[str, ...] | None:
        """The names of the features, if they have any."""
        return self._features

    @property
    def n_components(self) -> int:
        """The number of components."""
        return len(self._components)

    @property
    def n_features(self) -> int:
        """The number of features."""
        return self._components.n_features

    def mean(self) -> Array:
        """The mean of the whole mixture.

        Returns
        -------
        ndarray of shape (n_features,)
            The components' means, averaged by mixing weight.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> mixture.mean()
        array([5.])
        """
        return self._components.overall()[0]

    def covariance(self) -> Array:
        """The covariance of the whole mixture.

        Returns
        -------
        ndarray of shape (n_features, n_features)
            The spread within the components plus that between them.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> mixture.covariance()
        array([[26.]])
        """
        return self._components.overall()[1]

    def logpdf(self, X: Any, *, missing: str = "raise") -> Any:
        """The log-density of each row.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        missing : {"raise", "drop", "marginalize"}
            What NaN means: an error, a row to leave out, or a value missing at random.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input, and labelled for labelled input.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> mixture.logpdf([0, 5]).round(2)
        array([ -1.61, -13.42])
        """
        return predicted(self, X, "log_density", missing)

    def predict(self, X: Any, *, missing: str = "raise") -> Any:
        """The most probable component of each row.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        missing : {"raise", "drop", "marginalize"}
            What NaN means: an error, a row to leave out, or a value missing at random.

        Returns
        -------
        array of shape (n_samples,)
            Lazy for lazy input, and labelled for labelled input. A dropped row gets -1.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> Mixture([0.5, 0.5], [0, 10], [1, 1]).predict([1, 9])
        array([0, 1])
        """
        return predicted(self, X, "label", missing)

    def predict_proba(self, X: Any, *, missing: str = "raise") -> Any:
        """The responsibility of each component for each row.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        missing : {"raise", "drop", "marginalize"}
            What NaN means: an error, a row to leave out, or a value missing at random.

        Returns
        -------
        array of shape (n_samples, n_components)
            Lazy for lazy input, and labelled for labelled input.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> Mixture([0.5, 0.5], [0, 10], [1, 1]).predict_proba([5]).round(6)
        array([[0.5, 0.5]])
        """
        return predicted(self, X, "probability", missing)

    def reorder(self, order: ArrayLike) -> Mixture:
        """The same distribution, with its components in another order.

        Parameters
        ----------
        order : array of shape (n_components,)
            The present index of each new component, as ``numpy.argsort`` gives it.

        Returns
        -------
        Mixture
            Whose component ``k`` is this one's ``order[k]``.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.25, 0.75], [0, 10], [1, 1])
        >>> mixture.reorder((-mixture.weights).argsort()).weights
        array([0.75, 0.25])
        """
        indices, k = np.asarray(order), self.n_components
        if indices.dtype.kind not in "iu" or indices.ndim != 1 or sorted(indices) != [*range(k)]:
            raise InputError(f"order must have each of 0 to {k - 1} once, not {order!r}.")
        return self._with(self._components.reordered(indices), self._features)

    def statistics(
        self, X: Any, sample_weight: Any = None, *, missing: str = "raise"
    ) -> Statistics:
        """The E-step, in one pass over ``X``.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.
        missing : {"raise", "drop", "marginalize"}
            What NaN means: an error, a row to leave out, or a value missing at random.

        Returns
        -------
        Statistics
            The weighted sufficient statistics of ``X`` under this mixture.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> mixture.statistics([0, 10], [1, 3]).mass.round(6)
        array([1., 3.])
        """
        samples = samples_for(self, X, sample_weight)
        moments, tally = jobs.statistics(samples, self._components, checked_policy(missing))
        named = self._with(self._components, self._features or samples.features)
        return Statistics._of(named, moments, tally)

    def sample(self, n: int, rng: np.random.Generator | int | None = None) -> Array:
        """Draw independent rows.

        Parameters
        ----------
        n : int
            How many.
        rng : Generator or int, optional
            The source of randomness, or a seed for one.

        Returns
        -------
        ndarray of shape (n, n_features)
            The rows, in random order.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> mixture.sample(3, rng=0).shape
        (3, 1)
        """
        if n < 0:
            raise InputError(f"The number of samples must not be negative, but is {n}.")
        generator = np.random.default_rng(rng)
        weights = self._components.all_weights
        counts = generator.multinomial(n, weights / weights.sum())
        return generator.permutation(self._components.draw(counts, generator))

    def marginal(self, features: str | int | Sequence[str | int]) -> Mixture:
        """The distribution of some of the features.

        Parameters
        ----------
        features : str, int or a sequence of them
            Names or indices, in the order wanted.

        Returns
        -------
        Mixture
            A mixture over those features.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([1], [[0, 0]], [[[1, 0.8], [0.8, 1]]], features=["a", "b"])
        >>> mixture.marginal("b").features
        ('b',)
        """
        keys = [features] if isinstance(features, str | int | np.integer) else features
        indices = _feature_indices(self, keys)
        return self._with(self._components.marginal(indices), self._names(indices))

    def condition(self, given: Mapping[Any, float]) -> Mixture:
        """The distribution of the other features, given values for some.

        Parameters
        ----------
        given : mapping
            A value for each known feature, by name or index.

        Returns
        -------
        Mixture
            A mixture over the remaining features.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([1], [[0, 0]], [[[1, 0.8], [0.8, 1]]], features=["a", "b"])
        >>> mixture.condition({"a": 1}).means
        array([[0.8]])
        """
        if not given:
            return self
        indices = _feature_indices(self, list(given))
        if len(indices) == self.n_features:
            raise InputError("Every feature is given, so none is left to have a distribution.")
        values = checked_array(list(given.values()), "The given values", indices.shape)
        others = np.setdiff1d(np.arange(self.n_features), indices)
        gaussians = gaussians_of(self, "Conditioning")
        return self._with(conditional(gaussians, indices, values), self._names(others))

    def to_xarray(self) -> xarray.Dataset:
        """The parameters, labelled by component and feature.

        Returns
        -------
        xarray.Dataset
            ``weights``, ``means`` and ``covariances``, the last as full matrices.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([1], [[0, 0]], [[[1, 0.8], [0.8, 1]]], features=["a", "b"])
        >>> mixture.to_xarray().covariances.sel(feature="a", feature_2="b").item()
        0.8
        """
        dataset: xarray.Dataset = conversion.as_xarray(self._components, self._features)
        return dataset

    def to_sklearn(self) -> SklearnMixture:
        """The same mixture as a scikit-learn model.

        Returns
        -------
        sklearn.mixture.GaussianMixture
            Fitted, with these parameters.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> mixture.to_sklearn().predict([[9]])
        array([1])
        """
        return conversion.as_sklearn(gaussians_of(self, "to_sklearn"), self._features)

    @classmethod
    def from_sklearn(cls, model: SklearnMixture) -> Mixture:
        """The parameters of a scikit-learn model.

        Parameters
        ----------
        model : sklearn.mixture.GaussianMixture
            Fitted, or with its parameters assigned.

        Returns
        -------
        Mixture
            With the model's feature names, if it has any.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> Mixture.from_sklearn(mixture.to_sklearn()) == mixture
        True
        """
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(model)
        names = getattr(model, "feature_names_in_", None)
        given = {key: getattr(model, key) for key in conversion.PARAMETERS if hasattr(model, key)}
        found = conversion.from_attributes(given, family_named(model.covariance_type))
        covariances = found.family.compact(found.covariances)
        return cls(found.weights, found.means, covariances, found.family.name, names)

    def _with(self, components: Components, features: tuple[str, ...] | None) -> Mixture:
        """Return a mixture of these components that reads its input with this one's options."""
        return mixture_of(components, features, self._reading)

    def _names(self, indices: Array) -> tuple[str, ...] | None:
        """Return the names of the features at these indices, or None if they have no names."""
        return self._features and tuple(self._features[j] for j in indices)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mixture):
            return NotImplemented
        has_same_names = self._features == other._features
        return has_same_names and self._components.has_parameters_of(other._components)

    def __hash__(self) -> int:
        return hash((self.covariance_type, self.weights.tobytes()))

    def __getstate__(self) -> dict[str, Any]:
        return pickles.mixture_document(self._components, self._features, self._reading)

    def __setstate__(self, state: Any) -> None:
        """Restore from a pickle. It holds a document or, in the oldest pickles, a tuple."""
        saved = old_pickles.mixture_document(state[1]) if type(state) is tuple else state
        parts = document.unwrap(saved, document.MIXTURE, pickles.mixture_from, pickles.NAME)
        self._components, self._features, self._reading = parts

    def __repr__(self) -> str:
        return text.as_text(self._components, labels_of(self))

    def _repr_html_(self) -> str:
        return text.as_html(self._components, labels_of(self))


class Statistics:
    """Sufficient statistics, from :meth:`Mixture.statistics`.

    Statistics of the same mixture add with ``+`` or ``sum``. They can be pickled, so those from
    different machines can be combined.

    Examples
    --------
    >>> from streamgmm import Mixture
    >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
    >>> mixture.statistics([0, 1]) + mixture.statistics([9], [2.5])
    <Statistics of 3 rows, total weight 4.5>
    """

    __slots__ = ("_mixture", "_moments", "_tally")
    _mixture: Mixture
    _moments: Moments
    _tally: Tally

    def __init__(self) -> None:
        raise TypeError("Statistics come from Mixture.statistics(X, sample_weight).")

    @classmethod
    def _of(cls, mixture: Mixture, moments: Moments, tally: Tally) -> Statistics:
        """Create an instance without ``__init__``, which always raises an error."""
        statistics = cls.__new__(cls)
        statistics._mixture, statistics._moments, statistics._tally = mixture, moments, tally
        return statistics

    @property
    def mass(self) -> Array:
        """Σηα for each component: the sum of responsibility η times sample weight α."""
        return self._in_user_units(self._moments.mass[: self._mixture.n_components])

    @property
    def means(self) -> Array:
        """The mean of each component's rows, weighted by ηα."""
        require_gaussians(self._mixture._components.family, "Statistics.means")
        return _read_only(self._moments.means[: self._mixture.n_components])

    @property
    def scatter(self) -> Array:
        """Σηα(s - mean)(s - mean)ᵀ for each component; its diagonal for "diag" and "spherical"."""
        require_gaussians(self._mixture._components.family, "Statistics.scatter")
        return self._in_user_units(self._moments.scatter[: self._mixture.n_components])

    @property
    def n_rows(self) -> int:
        """The number of rows read."""
        return self._tally.n_rows

    @property
    def total_weight(self) -> float:
        """Σα, the sum of the sample weights."""
        return self._tally.in_user_units(self._tally.weight)

    @property
    def log_likelihood(self) -> float:
        """The weighted mean log-density of the rows under the mixture."""
        return self._moments.mean_log_likelihood if self._tally.n_used else float("nan")

    def maximize(self, reg_covar: float | str = "auto") -> Mixture:
        """The M-step.

        Parameters
        ----------
        reg_covar : "auto" or float
            As for :class:`GaussianMixture`, but statistics do not show the data's resolution:
            "auto" only keeps the covariances invertible.

        Returns
        -------
        Mixture
            The parameters under which these statistics are most likely.

        Examples
        --------
        >>> from streamgmm import Mixture
        >>> mixture = Mixture([0.5, 0.5], [0, 10], [1, 1])
        >>> mixture.statistics([0, 2, 10, 14]).maximize().means.round(6)
        array([[ 1.],
               [12.]])
        """
        if not self._tally.n_used:
            raise InputError("All sample weights are zero, so there is nothing to maximise.")
        previous = self._mixture._components
        floor = Floor.of_columns(*previous.column_moments(self._moments), checked_ridge(reg_covar))
        with single_threaded_blas():
            constraints = Constraints(background=previous.background)
            stepped = MStep(previous.family, floor, False, constraints)(self._moments, previous)
        return self._mixture._with(stepped, self._mixture.features)

    def _in_user_units(self, values: Array) -> Array:
        """Undo the internal scaling of the sample weights in these sums."""
        return in_user_units(values, self._moments.exponent)

    def __add__(self, other: Statistics) -> Statistics:
        if not isinstance(other, Statistics):
            return NotImplemented
        mine, theirs = self._mixture, other._mixture
        if not mine._components.has_parameters_of(theirs._components):
            raise InputError(
                "These statistics were computed under different mixtures, so they do not add."
            )
        if mine.features and theirs.features and mine.features != theirs.features:
            raise InputError(
                "These statistics are of different features: "
                f"{mine.features} and {theirs.features}."
            )
        named = mine if mine.features else theirs
        return Statistics._of(named, self._moments + other._moments, self._tally + other._tally)

    def __radd__(self, other: int) -> Statistics:
        """Accept the 0 that ``sum`` starts from."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        mixture = self._mixture
        return pickles.statistics_document(mixture.__getstate__(), self._moments, self._tally)

    def __setstate__(self, state: Any) -> None:
        """Restore from a pickle. It holds a document or, in the oldest pickles, a tuple."""
        saved = old_pickles.statistics_document(state[1]) if type(state) is tuple else state
        parts = document.unwrap(saved, document.STATISTICS, pickles.statistics_from, pickles.NAME)
        self._mixture, self._moments, self._tally = mixture_of(*parts[0]), *parts[1:]

    def __repr__(self) -> str:
        return f"<Statistics of {self.n_rows:,} rows, total weight {self.total_weight:g}>"


# These functions give the rest of the package access to the private attributes of a mixture.


def mixture_of(
    components: Components, features: tuple[str, ...] | None, reading: Reading | None = None
) -> Mixture:
    """Wrap components that are already valid in a ``Mixture``, with no checks."""
    mixture = Mixture.__new__(Mixture)
    mixture._components, mixture._features, mixture._reading = components, features, reading or {}
    return mixture


def components_of(mixture: Mixture) -> Components:
    return mixture._components


def gaussians_of(mixture: Mixture, purpose: str = "A plot") -> Gaussians:
    """Return the components if they are Gaussians. Otherwise the error names the ``purpose``."""
    return only_gaussians(mixture._components, purpose)


def reading_for(mixture: Mixture) -> Reading:
    """Return the options with which the mixture's data was read, such as its units."""
    return mixture._reading


def labels_of(mixture: Mixture) -> list[str] | None:
    """Return the features' names with their units, for tables and plots."""
    units = mixture._reading.get("units", {})
    labels = [
        f"{name} ({units[name]})" if name in units else name for name in mixture.features or ()
    ]
    return labels or None


def samples_for(mixture: Mixture, X: Any, sample_weight: Any = None) -> Samples:
    """Open ``X``, with its columns matched to the mixture's features."""
    return as_samples(X, sample_weight, mixture.features, mixture.n_features, mixture._reading)


def predicted(mixture: Mixture, X: Any, output: str, missing: str, labelled: bool = True) -> Any:
    """Return one ``output``, such as "label" or "log_density", for each row of ``X``.

    If ``labelled``, a data frame or xarray as input gives a result of the same kind.
    """
    samples = samples_for(mixture, X)
    predictor = Predictor((output,), checked_policy(missing), mixture._components)
    return Predictions(samples, predictor).result(labelled)


def _feature_indices(mixture: Mixture, keys: Sequence[str | int]) -> Array:
    """Return the index of each feature that ``keys`` gives by name or by index."""
    columns = [Column(name) for name in mixture.features or map(str, range(mixture.n_features))]
    indices = [find(columns, key, "The mixture")[0] for key in keys]
    if not indices or len(set(indices)) < len(indices):
        raise InputError("Give at least one feature, and each only once.")
    return np.array(indices)
