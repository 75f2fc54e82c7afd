"""``GaussianMixture``, the public estimator with scikit-learn's interface."""

from __future__ import annotations

import contextlib
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from rich.console import Console
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import NotFittedError

from streamgmm.batch.fit import PassEvent
from streamgmm.core.exceptions import InputError
from streamgmm.core.notices import warn
from streamgmm.estimator import fitting
from streamgmm.estimator.arguments import STREAM_ARGUMENTS, check_streams, check_times
from streamgmm.estimator.inference import Inference
from streamgmm.estimator.state import (
    NOMINAL_ROWS,
    StreamState,
    given,
    reading_in,
    restored,
    source_of,
    stream_from,
    to_pickle,
    unchanged_stream,
)
from streamgmm.inputs.samples import Samples, as_samples, auxiliary_of
from streamgmm.mixture.classes import Mixture, components_of, samples_for
from streamgmm.online.learning import RowScores, learn_batch, learn_samples, validated_directly
from streamgmm.storage import document, model, old_pickles, pickles
from streamgmm.storage.migrations import Document

_stream_arguments = operator.attrgetter(*STREAM_ARGUMENTS)
# Subclasses of scikit-learn's estimator override these. They are never called here, so a fit warns.
_SKLEARN_STEPS = "_initialize_parameters", "_initialize", "_e_step", "_m_step", "_estimate_log_prob"


class GaussianMixture(Inference, DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A Gaussian mixture for weighted samples of any size, with scikit-learn's interface.

    Parameters
    ----------
    n_components : int, range or "auto"
        A range, or "auto" (1 to 64), chooses by ``criterion``.
    covariance_type : str, or a list of them
        "full", "tied", "diag" or "spherical", as in scikit-learn; or one of mclust's 14 codes,
        such as "VEV". ``criterion`` chooses among a list, the four ("auto") or the 14 ("all").
    tol : float
        A fit stops when the weighted mean log-likelihood is estimated to gain less than this or,
        with ``algorithm="em"``, when the last gain was less.
    reg_covar : "auto" or float
        "auto" is a floor, set by ``resolution``, that leaves healthy components
        alone. A number is added to every variance, as in scikit-learn.
    max_iter : int
        The most iterations on all of the data. With 0, the result is the start. Below 10, data
        that fits in the survey's sample gets plain iterations and no search.
    n_init : int
        Independent searches or, with ``algorithm="em"``, starts that share each pass.
        More never give a lower likelihood.
    init_params : {"auto", "kmeans", "k-means++", "random", "random_from_data"}
        How starts are drawn. "auto" mixes several methods.
    weights_init, means_init, precisions_init : arrays, optional
        Starting parameters. With any of them there is no search, unless some are ``fixed``.
    random_state : int, RandomState or Generator, optional
        Seeds the survey's sample, the search and :meth:`sample`.
    warm_start : bool
        Start each ``fit`` from the last result.
    verbose, verbose_interval : int
        Show progress: a bar on a terminal, or else a line every so many passes.
    criterion : {"clusters", "bic", "icl"}
        How finished fits are compared. "clusters" is BIC that gives no extra component to a
        cluster for being peaked, or for being recorded in steps.
    resolution : "auto", float or array of shape (n_features,)
        The step in which each column was recorded; 0 for none. It sets the floor.
    algorithm : {"auto", "em"}
        "auto" searches a sample and refines in a few passes; "em" is the plain iteration.
    missing : {"raise", "drop", "marginalize"}
        What NaN means: an error, a row to leave out, or a value missing at random.
    n_effective : float, optional
        The n of BIC. By default Σα if all weights are whole numbers, else (Σα)²/Σα².
    half_life : float or duration, optional
        For ``partial_fit``: the weight, or a time such as "6h", after which a sample counts half.
    update_every : int or "auto"
        For ``partial_fit``: rows between M-steps. "auto" is a small share of the memory.
    checkpoint : path, optional
        Saved after every pass, and resumed from if it exists.
    callback : callable, optional
        Given an event after every pass: the entry that ``history_`` keeps.
    output : {"labelled", "array"}
        Whether results for a data frame or xarray have the input's type, or are NumPy arrays.
    sample_memory : int or str
        The most that ``fit`` keeps of the rows, over all workers: bytes, or a size such as "2GB".
        Data within it is read only once. Of larger data it keeps samples, which save passes.
    prior : float, optional
        Shrinks each covariance toward the pooled one, with the strength of so many rows.
    background : bool
        Adds a uniform component over the data's range. Its rows get the label -1.
    fixed : dict, optional
        Parameters to hold at their starting values, as ``{"means": [0], "covariances": "all"}``.

    Attributes
    ----------
    mixture_ : Mixture
        The fitted model, immutable.
    weights_ : ndarray of shape (n_components,)
        The mixing weights.
    background_weight_ : float
        The rest of the weight: that of the background, or 0.
    means_ : ndarray of shape (n_components, n_features)
        The means.
    covariances_, precisions_, precisions_cholesky_ : ndarray
        In scikit-learn's shapes for the covariance type.
    n_components_ : int
        The number of components, as chosen.
    covariance_type_ : str
        The covariance type, as chosen.
    resolution_ : ndarray of shape (n_features,)
        Each column's step, as given or found; 0 for a constant column.
    scores_ : list
        The criteria of each model that was compared; empty if there was no choice.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names; absent if they had none.
    converged_ : bool
        Whether ``fit`` met ``tol``. False for a stream.
    n_iter_, n_passes_ : int
        The iterations on all of the data, and the passes over it.
    lower_bound_ : float
        The weighted mean log-likelihood of this model.
    lower_bounds_ : list of float
        The weighted mean log-likelihood at each iteration.
    history_ : list
        An event for each pass.
    n_rows_, n_dropped_ : int
        The rows read, and those of them dropped for missing values.
    total_weight_, dropped_weight_ : float
        The weight of the rows used, and of those dropped.
    n_effective_ : float
        The n of BIC.

    Notes
    -----
    The parameters may be assigned, or changed in place, as in scikit-learn. They take effect
    together, when the model is next used.

    Threads may share an estimator. Calls that learn take turns, and each is applied whole or not
    at all. Reading never waits; ``mixture_`` gives all parameters as of one moment.

    Examples
    --------
    >>> from streamgmm import GaussianMixture
    >>> gm = GaussianMixture(2).fit([[0], [2], [10], [12]], sample_weight=[3, 3, 1, 1])
    >>> gm.weights_.round(6), gm.means_.ravel().round(6)
    (array([0.75, 0.25]), array([ 1., 11.]))
    """

    def __init__(
        self,
        n_components: int | range | str = 1,
        *,
        covariance_type: str | Sequence[str] = "full",
        tol: float = 1e-6,
        reg_covar: float | str = "auto",
        max_iter: int = 1000,
        n_init: int = 1,
        init_params: str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
        criterion: str = "clusters",
        resolution: ArrayLike | str = "auto",
        algorithm: str = "auto",
        missing: str = "raise",
        n_effective: float | None = None,
        half_life: float | str | timedelta | None = None,
        update_every: int | str = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        callback: Callable[[PassEvent], object] | None = None,
        output: str = "labelled",
        sample_memory: int | str = "512MB",
        prior: float | None = None,
        background: bool = False,
        fixed: Mapping[str, Sequence[int] | str] | None = None,
    ) -> None:
        self.n_components = n_components
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.criterion = criterion
        self.resolution = resolution
        self.algorithm = algorithm
        self.missing = missing
        self.n_effective = n_effective
        self.half_life = half_life
        self.update_every = update_every
        self.checkpoint = checkpoint
        self.callback = callback
        self.output = output
        self.sample_memory = sample_memory
        self.prior = prior
        self.background = background
        self.fixed = fixed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to all of ``X``.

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
        GaussianMixture
            This estimator.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> GaussianMixture().fit([[0], [4]], sample_weight=[3, 1]).means_
        array([[1.]])
        """
        return self._fit(X, sample_weight, Console() if self.verbose else None)

    @property
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments. ``get_params`` is not used, as a subclass may change it."""
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def _fit(self, X: Any, sample_weight: Any, console: Any) -> Self:
        """Do the work of ``fit``, and show progress on the rich ``console``, if there is one."""
        for name in (name for name in _SKLEARN_STEPS if hasattr(self, name)):
            warn(f"{type(self).__name__}.{name} is never called: steps of EM are no methods here.")
        with self._writer_lock:
            warm = self.mixture_ if self.warm_start and self.__sklearn_is_fitted__() else None
            if warm:
                samples, start = samples_for(warm, X, sample_weight), components_of(warm)
            else:
                samples, start = _first_samples(X, sample_weight), None
            self._state = fitting.fit(samples, self._arguments, start, console)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, times: Any = None
    ) -> Self:
        """Learn the next rows of a stream. It may start empty, or after ``fit`` or :func:`load`.

        The result does not depend on how the rows are divided among calls. A batch that is refused
        or interrupted changes nothing.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        y : ignored
            For scikit-learn's pipelines.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.
        times : array or str, optional
            Each row's time, or the name of its column, for a ``half_life`` such as "6h".

        Returns
        -------
        GaussianMixture
            This estimator.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture().partial_fit([[0], [1]])
        >>> gm.partial_fit([[5]]).means_
        array([[2.]])
        """
        self._learn(X, sample_weight, times, scored=False)
        return self

    def score_and_learn(self, X: Any, sample_weight: Any = None, *, times: Any = None) -> RowScores:
        """Do as ``partial_fit``, and score each row before it is learned.

        Parameters
        ----------
        X : array, table, path or samples
            Anything that :func:`open_samples` opens, or what it returns.
        sample_weight : array or str, optional
            How much each row counts, or the name of the column or variable that says so.
        times : array or str, optional
            Each row's time, or the name of its column, for a ``half_life`` such as "6h".

        Returns
        -------
        named tuple of arrays
            ``label``, ``log_density`` and ``tail_probability``; in the warm-up, -1, NaN and NaN.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> gm = GaussianMixture().fit([[-1], [1]])  # a standard normal
        >>> gm.score_and_learn([[0.5], [9]]).tail_probability < 1e-4
        array([False,  True])
        """
        scores = self._learn(X, sample_weight, times, scored=True)
        assert scores is not None
        return scores

    def _learn(self, X: Any, sample_weight: Any, times: Any, scored: bool) -> RowScores | None:
        """Add the rows to the stream. If ``scored``, return their scores from before learning."""
        check_times(self.half_life, times is not None)
        with self._writer_lock:
            state, arguments, missing = self._current_state(), _stream_arguments(self), self.missing
            stream = unchanged_stream(state, arguments)
            # This is a fast path for a small array, which need not be opened as samples.
            if (
                state
                and stream
                and times is None
                and "na_values" not in reading_in(state)
                and (direct := validated_directly(X, sample_weight, stream, missing))
            ):
                stream, scores = learn_batch(stream, *direct, missing, scored)
                self._state = StreamState(stream, state.features, state.source, arguments)
                return scores
            if state is None:
                samples = _first_samples(X, sample_weight, times)
                features, source = samples.features, source_of(samples)
            else:
                features, source, reading = state.features, state.source, reading_in(state)
                samples = as_samples(
                    X, sample_weight, features, state.n_features, reading, times=times
                )
            if auxiliary_of(samples).has_labels:
                check_streams(self._arguments, auxiliary_of(samples))
            stream = stream or stream_from(state, self._arguments, samples.n_features)
            stream, scores = learn_samples(stream, samples, missing, scored)
            self._state = StreamState(stream, features, source, arguments)
            return scores

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and label the same rows.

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
        array of shape (n_samples,)
            As from :meth:`predict`.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> GaussianMixture(2).fit_predict([[0], [1], [2], [20], [21], [22]])
        array([0, 0, 0, 1, 1, 1])
        """
        # A subclass's ``fit`` may call this method, as scikit-learn's does, so do not call ``fit``.
        self._fit(X, sample_weight, Console() if self.verbose else None)
        return self._predicted(X, "label", "drop" if self.missing == "raise" else self.missing)

    @classmethod
    def from_sklearn(cls, fitted: Any, n_samples: int = NOMINAL_ROWS) -> Self:
        """Take over a scikit-learn model.

        Parameters
        ----------
        fitted : sklearn.mixture.GaussianMixture
            Fitted, or with its parameters assigned.
        n_samples : int
            How many rows it counts as, if ``partial_fit`` goes on from it.

        Returns
        -------
        GaussianMixture
            Fitted, with the same parameters.

        Examples
        --------
        >>> from streamgmm import GaussianMixture
        >>> from sklearn import mixture
        >>> GaussianMixture.from_sklearn(mixture.GaussianMixture().fit([[1], [3]])).means_
        array([[2.]])
        """
        mixture = Mixture.from_sklearn(fitted)
        if n_samples < 1:
            raise InputError(f"n_samples must be at least 1, not {n_samples}.")
        estimator = cls(
            mixture.n_components,
            covariance_type=mixture.covariance_type,
            random_state=fitted.random_state,
        )
        state = given(components_of(mixture), mixture.features, n_samples)
        has_converged = getattr(fitted, "converged_", True)
        summary = replace(
            state.summary,
            log_likelihood=float(getattr(fitted, "lower_bound_", -np.inf)),
            n_iter=int(getattr(fitted, "n_iter_", 0)),
            stopped_short=None if has_converged else "scikit-learn's fit did not",
        )
        estimator._state = state._replace(summary=summary)
        return estimator

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with any stream state, as JSON.

        Parameters
        ----------
        path : str or path
            A local file. It is replaced atomically.

        Examples
        --------
        >>> import tempfile
        >>> from streamgmm import GaussianMixture, load
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     GaussianMixture().fit([[1], [3]]).save(f"{folder}/model.json")
        ...     load(f"{folder}/model.json").means_
        array([[2.]])
        """
        document.write(path, self._snapshot())

    def _snapshot(self) -> Document:
        """Return the document that ``save`` writes."""
        state = self._fitted_state
        saved = model.Saved(
            self._arguments,
            state.features,
            state.mixture,
            self._summary_of(state),
            state.stream.snapshot() if isinstance(state, StreamState) else None,
            state.source,
        )
        return model.to_document(saved)

    @staticmethod
    def _restore(snapshot: Document) -> GaussianMixture:
        """Return the estimator that a document from ``_snapshot`` describes."""
        saved = model.from_document(snapshot)
        estimator = with_arguments(saved.arguments)
        estimator._state = restored(saved)
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        """Return the arguments as they are, and the state as a model's document."""
        with contextlib.suppress(InputError, NotFittedError):  # Keep incomplete edits as edits.
            self._current_state()
        attributes = dict(super().__getstate__())
        attributes.pop("_writing", None)
        edits = attributes.pop("_edits", None)
        if edits and edits.state is attributes.get("_state") and (changes := edits.changes()):
            attributes["_assigned"] = changes
        state = attributes.pop("_state", None)
        return attributes if state is None else attributes | {"_document": to_pickle(state)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = (
            GaussianMixture().get_params() | attributes
        )  # Old pickles lack newer arguments.
        pickled = attributes.pop("_document", None) or old_pickles.model_document(attributes)
        if pickled is not None:
            saved = document.unwrap(pickled, document.MODEL, model.from_document, pickles.NAME)
            attributes["_state"] = restored(saved)
        assigned = attributes.pop("_assigned", {})
        super().__setstate__(attributes)
        for name, value in assigned.items():
            setattr(self, name, value)


_ARGUMENTS = tuple(GaussianMixture().get_params())


def with_arguments(arguments: dict[str, Any]) -> GaussianMixture:
    """Return an estimator with the arguments that a saved document holds."""
    if unknown := set(arguments) - set(_ARGUMENTS):
        raise InputError(f"it has the unknown argument {unknown.pop()!r}")
    return GaussianMixture(**arguments)


def _first_samples(X: Any, sample_weight: Any, times: Any = None) -> Samples:
    """Open the samples that set a model's features. Refuse a 1-D array, as scikit-learn does."""
    samples = as_samples(X, sample_weight, times=times)
    if (
        type(X) in (np.ndarray, list, tuple)
        and samples.n_features == 1
        and len(X)
        and np.isscalar(X[0])
        and not isinstance(X[0], str | np.void)
    ):
        raise InputError(
            "Expected 2D array, got 1D array instead. Reshape your data with "
            "X.reshape(-1, 1) if it has one feature, or X.reshape(1, -1) if it is one sample."
        )
    return samples
