import copy
import io
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest

from streamgmm import GaussianMixture
from tests.helpers import SAVED, every_kind, problem, run_python

X, W, _ = problem()


def through_joblib(thing):
    joblib.dump(thing, file := io.BytesIO())
    return joblib.load(io.BytesIO(file.getvalue()))


@every_kind
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    "duplicate", [lambda x: pickle.loads(pickle.dumps(x)), through_joblib, copy.copy, copy.deepcopy]
)
def test_a_duplicate_is_exact_and_goes_its_own_way(kind, method, duplicate):
    model = GaussianMixture(3, covariance_type=kind, random_state=np.random.RandomState(0))
    getattr(model, method)(X, sample_weight=W).note = "mine"
    other = duplicate(model)
    for name in (name for name in dir(model) if name.endswith("_") and not name.startswith("_")):
        np.testing.assert_array_equal(getattr(other, name, None), getattr(model, name, None))
    assert (other.note, type(other.random_state)) == ("mine", np.random.RandomState)
    assert duplicate(model.mixture_) == model.mixture_
    other.partial_fit(X[:5] + 1)
    assert model.partial_fit(X[:5]).n_rows_ == other.n_rows_ == 305
    assert model.mixture_ != other.mixture_


def test_a_batch_models_pickle_holds_no_rows():
    rows = problem(n=100_000)[0]
    pickled = pickle.dumps(GaussianMixture(3).fit(rows))
    assert len(pickled) < 3000


def test_a_pickle_names_no_class_but_its_own():
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.extend([name] * module.startswith("streamgmm"))
            return super().find_class(module, name)

    fitted = GaussianMixture(range(1, 4)).fit(X)
    stream = GaussianMixture(3).partial_fit(X)
    for thing in fitted, stream, fitted.mixture_, fitted.mixture_.statistics(X):
        named = []
        Recorder(io.BytesIO(pickle.dumps(thing))).load()
        assert named == [type(thing).__name__]


def test_version_1_pickles_open_whole():
    old = pickle.loads((SAVED / "objects-1.pickle").read_bytes())
    fit, stream = old["fit"], old["stream"]
    assert old["unfitted"].get_params() == GaussianMixture(4, tol=0.5).get_params()
    assert (fit.means_.tolist(), fit.mixture_) == (old["means"]["fit"], old["mixture"])
    assert (fit.n_rows_, fit.history_[0].stage, len(fit.scores_)) == (120, "survey", 2)
    assert [row.bic for row in old["scores"]] == [row.bic for row in fit.scores_]
    assert (old["statistics"] + old["statistics"]).total_weight == 480
    np.testing.assert_allclose(stream.means_, old["means"]["stream"], rtol=1e-12)
    assert stream.partial_fit(pd.DataFrame({"b": [0], "a": [4]})).total_weight_ == 241
    assert old["warming up"].partial_fit([[5.0]]).means_.ravel() == pytest.approx(
        [0, 1, 5], abs=0.01
    )


@pytest.mark.parametrize("name", ["objects-1.pickle", "documents-1.pickle"])
def test_released_pickles_open_in_a_process_that_has_imported_nothing(name):
    code = f"import pickle; print(pickle.load(open({str(SAVED / name)!r}, 'rb'))['stream'].n_rows_)"
    assert run_python(code).stdout == "120\n"
