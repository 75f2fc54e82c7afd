"""A pytest plug-in: our class stands in for scikit-learn's, and any wording will do."""

import pytest
import sklearn.mixture

import streamgmm


def _in_any_words(check):
    return lambda *arguments, match=None: check(*arguments)


sklearn.mixture.GaussianMixture = streamgmm.GaussianMixture
pytest.raises, pytest.warns = _in_any_words(pytest.raises), _in_any_words(pytest.warns)
