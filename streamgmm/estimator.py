"""``GaussianMixture``, the scikit-learn face, and ``load``."""

from __future__ import annotations

import operator
import os
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from rich.console import Console
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state

from streamgmm import _fitting
from streamgmm._arguments import effective_size, stream_settings
from streamgmm._fitted import FittedAttributes
from streamgmm.batch.fit import PassEvent
from streamgmm.batch.summary import Summary
from streamgmm.core.arrays import Array
from streamgmm.core.rows import Rows
from streamgmm.core.screening import Tally
from streamgmm.core.validation import checked_policy
from streamgmm.engine import jobs
from streamgmm.inputs.samples import Samples, as_samples, sources_of
from streamgmm.mixture import Mixture
from streamgmm.online.feeding import Scores, feed, feed_samples, screened_directly
from streamgmm.online.stream import Stream
from streamgmm.search.sizing import bic
from streamgmm.storage import model

__all__ = ["GaussianMixture", "load"]

_stream_arguments = operator.attrgetter(
    "n_components", "covariance_type", "reg_covar", "half_life", "update_every", "missing"
)


class GaussianMixture(FittedAttributes, DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A Gaussian mixture for weighted samples of any size; a drop-in for scikit-learn's.

    ``X`` may be anything that :func:`open_samples` opens, or what it returns.
    ``sample_weight`` is an array, or the name of a column or variable.

    Parameters
    ----------
    n_components : int, range or "auto"
        A range, or "auto" (1 to 64), chooses by BIC.
    covariance_type : {"full", "tied", "diag", "spherical"}
    tol : float
        On the weighted mean log-likelihood: the estimated gain that remains or, with
        ``algorithm="em"``, the last gain.
    reg_covar : "auto" or float
        "auto" is a floor that is independent of units and leaves healthy components
        alone. A number is added to every variance, as in scikit-learn.
    max_iter : int
        The most iterations on all of the data.
    n_init : int
        Independent searches or, with ``algorithm="em"``, starts that share each pass.
    init_params : {"auto", "kmeans", "k-means++", "random", "random_from_data"}
    weights_init, means_init, precisions_init : arrays, optional
        Starting parameters. With any of them there is no search.
    random_state : int, RandomState or Generator, optional
    warm_start : bool
        Start each ``fit`` from the last result.
    verbose, verbose_interval : int
        Show progress: a bar on a terminal, or else a line every so many passes.
    algorithm : {"auto", "em"}
        "auto" searches a sample and refines in a few passes; "em" is the plain iteration.
    missing : {"raise", "drop", "marginalize"}
        What NaN means: an error, a row to leave out, or a value missing at random.
    n_effective : float, optional
        The n of BIC. By default Σα if all weights are whole numbers, else (Σα)²/Σα².
    half_life : float, optional
        For ``partial_fit``: the weight after which a sample counts half.
    update_every : int or "auto"
        For ``partial_fit``: rows between M-steps. "auto" is a small share of the memory.
    checkpoint : path, optional
        Saved after every pass, and resumed from if it exists.
    callback : callable, optional
        Given an event after every pass: the entry that ``history_`` keeps.
    """

    _sample: Rows | None = None  # the survey's, for plots
    _source: dict[str, Any] | None = None  # where ``streamgmm stream`` has got to
    _validated: tuple[Any, ...] = ()  # the arguments that the stream's rules came from

    def __init__(
        self,
        n_components: int | range | str = 1,
        *,
        covariance_type: str = "full",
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
        algorithm: str = "auto",
        missing: str = "raise",
        n_effective: float | None = None,
        half_life: float | None = None,
        update_every: int | str = "auto",
        checkpoint: str | os.PathLike[str] | None = None,
        callback: Callable[[PassEvent], object] | None = None,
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
        self.algorithm = algorithm
        self.missing = missing
        self.n_effective = n_effective
        self.half_life = half_life
        self.update_every = update_every
        self.checkpoint = checkpoint
        self.callback = callback

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to all of ``X``. ``y`` is ignored."""
        return self._fit(X, sample_weight, Console() if self.verbose else None)

    def _fit(self, X: Any, sample_weight: Any, console: Any) -> Self:
        warm = self.mixture_ if self.warm_start and self.__sklearn_is_fitted__() else None
        samples = warm._samples(X, sample_weight) if warm else _first_samples(X, sample_weight)
        mixture, summary, self._sample = _fitting.fit(
            samples, self.get_params(deep=False), warm._gaussians if warm else None, console
        )
        self._result, self._stream, self._source, self._features = (
            (mixture, summary),
            None,
            None,
            samples.features,
        )
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the next rows of a stream, from nothing or on from ``fit`` or :func:`load`.

        How calls cut the stream makes no difference. A batch that is refused changes nothing.
        """
        self._learn(X, sample_weight, scored=False)
        return self

    def score_and_learn(self, X: Any, sample_weight: Any = None) -> Scores:
        """``partial_fit``, returning each row's label, log_density and tail_probability.

        Each row is scored before it is learned. Rows of the warm-up get -1, NaN and NaN.
        """
        scores = self._learn(X, sample_weight, scored=True)
        assert scores is not None
        return scores

    def _learn(self, X: Any, sample_weight: Any, scored: bool) -> Scores | None:
        stream = self._stream
        if (
            stream
            and _stream_arguments(self) == self._validated
            and (direct := screened_directly(X, sample_weight, stream, self.missing))
        ):
            return feed(stream, *direct, self.missing, scored)
        if stream or self._result:
            samples = as_samples(X, sample_weight, self._features, self.n_features_in_)
        else:
            samples = _first_samples(X, sample_weight)
        fresh = self._stream_for(samples.n_features)
        scores = feed_samples(fresh, samples, self.missing, scored)
        self._features = self._features if stream or self._result else samples.features
        self._stream, self._result, self._sample, self._validated = (
            fresh,
            None,
            None,
            _stream_arguments(self),
        )
        return scores

    def _stream_for(self, n_features: int) -> Stream:
        """A stream under the current arguments that can be changed with no harm to this one."""
        ongoing = self._stream.rules if self._stream else self._result and self._result[0]
        rules, start = stream_settings(self.get_params(deep=False), n_features, ongoing)
        if self._stream:
            return self._stream.under(rules)
        if self._result:
            return Stream.after(self._result[0], self._summary.tally, self.lower_bound_, rules)
        return Stream.empty(rules, start)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and return the label of each row."""
        self.fit(X, sample_weight=sample_weight)
        return self.mixture_._predict(
            X, "label", "drop" if self.missing == "raise" else self.missing
        )

    def predict(self, X: Any) -> Any:
        """The most probable component of each row: lazy for lazy input, labelled
        for labelled input.
        """
        return self.mixture_._predict(X, "label", self.missing)

    def predict_proba(self, X: Any) -> Any:
        """The responsibilities, of shape (n_samples, n_components)."""
        return self.mixture_._predict(X, "probability", self.missing)

    def score_samples(self, X: Any) -> Any:
        """The log-density of each row."""
        return self.mixture_._predict(X, "log_density", self.missing)

    def tail_probability(self, X: Any) -> Any:
        """For each row, the probability that a draw from the model has a lower density."""
        return self.mixture_._predict(X, "tail_probability", self.missing)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted mean log-density."""
        return self._score(X, sample_weight)[0]

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion, with ``n_effective`` as n. Lower is better."""
        score, n = self._score(X, sample_weight)
        return bic(score, self.mixture_._gaussians.n_parameters, n)

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """The Akaike information criterion, with ``n_effective`` as n. Lower is better."""
        score, n = self._score(X, sample_weight)
        return -2 * n * score + 2 * self.mixture_._gaussians.n_parameters

    def _score(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        mixture = self.mixture_
        score, tally = jobs.score(
            mixture._samples(X, sample_weight), mixture._gaussians, checked_policy(self.missing)
        )
        return score, effective_size(self.get_params(deep=False)) or tally.effective_size

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Random rows, grouped by component, and their labels."""
        gaussians, state = self.mixture_._gaussians, self.random_state
        if n_samples < 1:
            raise ValueError(f"n_samples must be at least 1, not {n_samples}.")
        rng = state if isinstance(state, np.random.Generator) else check_random_state(state)
        counts = rng.multinomial(n_samples, gaussians.weights / gaussians.weights.sum())
        return gaussians.draw(counts, rng), np.repeat(np.arange(len(counts)), counts)

    def to_sklearn(self) -> Any:
        """A fitted ``sklearn.mixture.GaussianMixture`` with these parameters."""
        converted = self.mixture_.to_sklearn()
        converted.converged_, converted.n_iter_ = self.converged_, self.n_iter_
        converted.lower_bound_, converted.lower_bounds_ = self.lower_bound_, self.lower_bounds_
        return converted

    @classmethod
    def from_sklearn(cls, fitted: Any, n_samples: int = 1000) -> Self:
        """Take over a fitted scikit-learn model.

        In ``partial_fit`` it counts as ``n_samples`` rows.
        """
        mixture = Mixture.from_sklearn(fitted)
        if n_samples < 1:
            raise ValueError(f"n_samples must be at least 1, not {n_samples}.")
        estimator = cls(
            mixture.n_components,
            covariance_type=mixture.covariance_type,
            random_state=fitted.random_state,
        )
        tally = Tally(n_samples, n_samples, 0, float(n_samples), float(n_samples))
        reason = None if fitted.converged_ else "scikit-learn's fit did not"
        summary = Summary(
            tally, float(fitted.lower_bound_), float(n_samples), int(fitted.n_iter_), reason
        )
        estimator._result, estimator._features = (mixture._gaussians, summary), mixture.features
        return estimator

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with any stream state, as JSON. The file is replaced atomically."""
        mixture, summary = self._state()
        stream = self._stream.snapshot() if self._stream else None
        model.write(
            path,
            model.Saved(
                self.get_params(deep=False), self._features, mixture, summary, stream, self._source
            ),
        )


def load(path: str | os.PathLike[str]) -> GaussianMixture:
    """Read what :meth:`GaussianMixture.save` or the ``streamgmm`` command wrote."""
    saved, estimator = model.read(path), GaussianMixture()
    if unknown := set(saved.arguments) - set(estimator.get_params()):
        raise ValueError(f"{path} is damaged: it has the unknown argument {unknown.pop()!r}.")
    estimator.set_params(**saved.arguments)
    estimator._features, estimator._source = saved.features, saved.source
    if saved.stream is not None:
        estimator._stream = Stream(saved.stream)
    elif saved.mixture is not None:
        estimator._result = saved.mixture, saved.summary
    return estimator


def _first_samples(X: Any, sample_weight: Any) -> Samples:
    """The samples that set a model's features. scikit-learn insists that a 1-D array be refused."""
    samples = as_samples(X, sample_weight)
    if (
        type(X) in (np.ndarray, list, tuple)
        and samples.n_features == 1
        and len(X)
        and np.isscalar(X[0])
        and not isinstance(X[0], str | np.void)
    ):
        raise ValueError(
            "Expected 2D array, got 1D array instead. Reshape your data with "
            "X.reshape(-1, 1) if it has one feature, or X.reshape(1, -1) if it is one sample."
        )
    for note in sources_of(samples)[0].notes:
        warnings.warn(note, stacklevel=4)
    return samples
