"""scikit-learn's conventions and estimator checks."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import UNIT, close, sample
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from lrss import GAM, SmoothingSpline, kernels
from lrss.terms import Linear, Smooth

X, Y = sample(300)


def test_metadata_routing():
    w = 1 + 9 * X
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), SmoothingSpline())
        assert cross_val_score(pipeline, X[:, None], Y).min() > 0.95
        model = SmoothingSpline().set_fit_request(sample_weight=True)
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        pipeline = clone(make_pipeline(scaler, model.set_score_request(sample_weight="held")))
        pipeline.fit(X[:, None], Y, sample_weight=w)
        close(pipeline.predict(X[:, None]), model.fit(X, Y, w)(X), 1e-8)
        with pytest.raises(ValueError, match="not explicitly set"):
            cross_val_score(SmoothingSpline(), X[:, None], Y, params={"sample_weight": w})


def test_routing_reaches_predict_and_partial_fit():
    counts, offset = np.round(np.exp(Y + X)), X
    with sklearn.config_context(enable_metadata_routing=True):
        model = GAM(family="poisson").set_fit_request(offset=True).set_predict_request(offset=True)
        pipeline = make_pipeline(model).fit(X[:, None], counts, offset=offset)
        rates = model(X[:, None], offset=0)
        close(pipeline.predict(X[:, None], offset=offset), rates * np.exp(offset), 1e-9)
        w, stream = 1 + 9 * X, SmoothingSpline(UNIT).set_partial_fit_request(sample_weight=True)
        both = MultiOutputRegressor(stream)
        both.partial_fit(X[:, None], np.c_[Y, -Y], sample_weight=w)
        close(both.predict(X[:, None])[:, 0], clone(stream).partial_fit(X, Y, w)(X), 1e-9)


def test_attributes_errors_and_keywords():
    model = SmoothingSpline()
    assert not hasattr(model, "n_features_in_")
    with pytest.raises(NotFittedError) as caught:
        model.predict(X=X)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), NotFittedError)
    model.fit(X=pd.DataFrame({"dose": X}), y=Y)
    assert (model.n_features_in_, model.feature_names_in_.tolist()) == (1, ["dose"])
    assert model.score(X=X, y=Y) == model.score(x=X, y=Y)
    assert np.isnan(model.score(X[:1], Y[:1]))
    assert not hasattr(model.fit(X, Y), "feature_names_in_")


def test_nested_kernel_arguments():
    model = SmoothingSpline(UNIT)
    assert model.get_params()["kernel__order"] == 2
    assert SmoothingSpline(**model.get_params()).kernel == UNIT
    search = GridSearchCV(model, {"kernel__order": [1, 3]}).fit(X[:, None], Y)
    assert search.best_estimator_.kernel == kernels.Polynomial(3, (0, 1))
    assert UNIT.order == 2
    assert SmoothingSpline().set_params(kernel__order=1).kernel == kernels.Polynomial(1)
    with pytest.raises(ValueError, match="period is not an argument"):
        model.set_params(rank=5, kernel__period=1)
    assert model.rank is None
    with pytest.raises(TypeError, match="lamda"):
        SmoothingSpline(lamda=1)


class Stiff(SmoothingSpline):
    def __init__(self, df=4, label="stiff"):
        super().__init__(df=df)
        self.label = label


class Passing(SmoothingSpline, BaseEstimator):
    def __init__(self, label="", **arguments):
        super().__init__(**arguments)
        self.label = label


def test_subclasses_with_their_own_constructors():
    assert clone(Stiff(df=6)).get_params() == {"df": 6, "label": "stiff"}
    for model in (Stiff(6, "mine"), Passing("mine", df=6)):
        twin = clone(model).fit(X, Y)
        assert (twin.label, round(twin.df_, 6)) == ("mine", 6)


class FirstColumn(SmoothingSpline):
    """Most checks need several columns. This takes them, so that those checks reach the spline."""

    def __init__(self, lam="gml"):
        self.lam = lam

    def fit(self, X, y, sample_weight=None):
        return super().fit(self._first(X), y, sample_weight)

    def predict(self, X):
        return super().predict(self._first(X))

    def score(self, X, y):
        return super().score(self._first(X), y)

    @property
    def partial_fit(self):
        raise AttributeError

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.one_d_array, tags.regressor_tags.poor_score = False, True
        return tags

    @staticmethod
    def _first(X):
        return X if hasattr(X, "nnz") else np.asarray(X)[:, :1]


def reasons(**groups):
    return {f"check_{name}": why for why, names in groups.values() for name in names.split()}


WEIGHTS = "weights are precisions, not counts", "sample_weight_equivalence_on_dense_data"
EXPECTED = {
    GAM: reasons(
        weights=WEIGHTS,
        gaps=("a missing x predicts NaN", "estimators_nan_inf"),
        flat=(
            "a bare column or row is valid here, and so is y as a column",
            "fit1d fit2d_predict1d supervised_y_2d",
        ),
    ),
    SmoothingSpline: reasons(
        weights=WEIGHTS,
        stream=(
            "partial_fit needs a stated domain",
            "fit_score_takes_y estimators_partial_fit_n_features",
        ),
        harness=(
            "the check indexes the second axis of the 1-D x that it makes for this estimator",
            "n_features_in_after_fitting dtype_object dont_overwrite_parameters n_features_in "
            "methods_sample_order_invariance methods_subset_invariance fit2d_1sample "
            "fit2d_1feature dict_unchanged fit2d_predict1d f_contiguous_array_estimator "
            "regressors_no_decision_function estimator_sparse_array",
        ),
        columns=(
            "the check passes several columns, or none, to a curve in one",
            "sample_weights_shape sample_weights_not_overwritten estimators_nan_inf "
            "estimators_empty_data_messages",
        ),
        flat=("1-D x is valid here", "fit1d regressors_train"),
    ),
    FirstColumn: reasons(
        shapes=(
            "the other columns never reach the spline",
            "n_features_in_after_fitting n_features_in fit1d fit2d_predict1d",
        ),
        gaps=("a missing x predicts NaN", "estimators_nan_inf"),
        words=(
            "the error is a ValueError, in our own words",
            "dtype_object estimators_empty_data_messages fit2d_1sample",
        ),
    ),
}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [SmoothingSpline(), FirstColumn(), GAM()],
    expected_failed_checks=lambda model: EXPECTED[type(model)],
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_a_gam_in_a_pipeline_and_a_search():
    table = pd.DataFrame({"a": X, "b": X[::-1]})
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), GAM())
    search = GridSearchCV(
        pipeline, {"gam__terms": [[Linear("a")], [Smooth("a")], [Smooth("b")]]}, n_jobs=2
    )
    assert search.fit(table, Y).best_params_ == {"gam__terms": [Smooth("a")]}
    with sklearn.config_context(enable_metadata_routing=True):
        model = clone(GAM().set_fit_request(offset=True).set_score_request(offset=True))
        assert cross_val_score(model, table, Y + 9 * X**9, params={"offset": 9 * X**9}).min() > 0.97
