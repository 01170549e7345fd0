"""Numbers so small or so large that their ratios and squares leave the range of a float."""

import numpy as np
import pytest

from lrss import GAM
from lrss.terms import Interaction, Linear, Random, Smooth

RANDOM = np.random.default_rng(0)
N = 200
Z, NOISE = RANDOM.random(N), RANDOM.normal(size=N)
TWO, GROUP = RANDOM.integers(2, size=N).astype(float), RANDOM.integers(10, size=N)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negative_binomial"])
def test_a_count_that_underflows_beside_its_mean_is_as_zero(family):
    y = np.round(1e12 * np.exp(Z + NOISE / 3))
    zero, tiny = (GAM(family=family).fit(Z, np.append(y[:-1], last)) for last in (0, 5e-324))
    np.testing.assert_allclose(tiny(Z), zero(Z), rtol=1e-6)
    np.testing.assert_allclose(tiny.standard_error(Z), zero.standard_error(Z), rtol=1e-6)


def test_an_amount_that_underflows_beside_its_mean_counts_in_the_mean():
    y = np.append(1e12 * np.exp(NOISE[:-1] / 3), 5e-324)
    model = GAM([Linear(0)], family="gamma").fit(TWO, y)
    np.testing.assert_allclose(model([0.0, 1.0]), [y[k == TWO].mean() for k in (0, 1)], rtol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "gamma", "beta"])
@pytest.mark.parametrize("gap", [1e-160, 1e-300])
def test_a_curve_that_the_data_cannot_reach_is_a_line(family, gap):
    X = np.column_stack([np.append(gap, TWO[1:]), Z])
    y, at = 1 / (1 + np.exp(-X[:, 0] - Z - NOISE / 2)), [[0.5, 0.5]]
    curve, line = (GAM([kind(0), Linear(1)], family=family).fit(X, y) for kind in (Smooth, Linear))
    np.testing.assert_allclose(curve(at), line(at), rtol=1e-3)
    assert np.isfinite(curve.standard_error(at)).all()
    assert np.isfinite(curve.effect(0).interval([0.5])).all()
    assert curve.aic_ == pytest.approx(line.aic_, abs=0.1)


@pytest.mark.parametrize("term", [Random(1, by=0), Smooth(2, by=0)], ids=repr)
def test_the_size_of_by_changes_nothing_or_is_refused(term):
    y = (TWO + 1) * (np.sin(6 * Z) + GROUP / 5) + NOISE

    def fitted(size):
        X = np.column_stack([(TWO + 1) * size, GROUP, Z])
        model = GAM([term]).fit(X, y)
        return model(X), model.standard_error(X)

    for size in 1e-59, 1e59:
        np.testing.assert_allclose(fitted(size), fitted(1), rtol=1e-6)
    for size in 1e-200, 1e-100, 1e100, 1e160:
        with pytest.raises(ValueError, match=r"`by` is of size .*; rescale it"):
            fitted(size)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_level_whose_slope_vanishes_is_as_one_without_any():
    def errors(first):
        X = np.column_stack([np.append(first, Z[1:12]), np.arange(12)])
        return GAM([Random(1), Random(1, by=0)]).fit(X, NOISE[:12]).standard_error(X)

    np.testing.assert_allclose(errors(1e-160), errors(0), rtol=1e-6)


@pytest.mark.parametrize("low, high", [(0.3, 1.0), (-7.0, -0.3), (0.0, 1e9)])
def test_values_that_differ_by_rounding_alone_get_no_curve(low, high):
    clean = np.where(TWO, high, low)
    y, at = TWO + Z + NOISE / 2, [[(low + high) / 2, 0.5]]
    rounded = clean * (1 + np.finfo(float).eps * (GROUP % 3 - 1))
    assert len(np.unique(rounded)) > 2
    found, wanted = (GAM().fit(np.column_stack([x, Z]), y) for x in (rounded, clean))
    np.testing.assert_allclose(found(at), wanted(at), rtol=1e-6)
    np.testing.assert_allclose(found.standard_error(at), wanted.standard_error(at), rtol=1e-6)


def test_large_values_a_few_units_apart_keep_their_curve():
    x, y = 2.0**52 + GROUP, np.sin(GROUP) + NOISE / 10
    np.testing.assert_allclose(GAM().fit(x, y)(x), np.sin(GROUP), atol=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_nugget_whose_criterion_overflows_is_passed_over():
    X = np.zeros((12, 2))
    X[[0, 1, 8, 11]] = (2.5, 0), (1e12, 0), (2, 0.5), (1, 1)
    y = np.ones(12)
    y[[1, 3, 8, 11]] = 1e-300, 1e12, 0.25, 0.0625
    with pytest.warns(UserWarning, match="did not converge"):
        model = GAM([Interaction(0, 1)], family="gamma").fit(X, y)
    assert 1e12 / 12 < model(X)[3] < 1e12 / 7.9  # from the mean of all rows to that of its eight
