"""partial_fit and merge."""

import pickle
from functools import reduce

import numpy as np
import pytest
from helpers import CASES, FAMILIES, UNIT, any_rank, close, distance, sample, sample_for
from hypothesis import given
from hypothesis import strategies as st

from lrss import RankWarning, SmoothingSpline, kernels
from lrss.functionals import Average, Value, stack


def streamed(model, *data, pieces=5):
    for rows in np.array_split(np.arange(len(data[0])), pieces):
        model.partial_fit(*(values[rows] for values in data))
    return model


@any_rank
@pytest.mark.parametrize("family", ["cubic", "periodic", "l-spline", "thin plate"])
@given(cuts=st.lists(st.integers(0, 1500), max_size=5), ordered=st.booleans(), merged=st.booleans())
def test_any_chunking_gives_the_one_shot_fit(family, cuts, ordered, merged):
    x, y, w = sample_for(family, 1500)
    y += 1e3

    def new():
        return SmoothingSpline(FAMILIES[family], rank=20)

    order = np.argsort(x.reshape(1500, -1)[:, 0]) if ordered else np.arange(1500)[::-1]
    chunks = [(x[rows], y[rows], w[rows]) for rows in np.split(order, sorted(cuts))]
    if merged:
        model = reduce(SmoothingSpline.merge, [new().partial_fit(*c) for c in chunks], new())
    else:
        model = reduce(lambda model, chunk: model.partial_fit(*chunk), chunks, new())
    whole = new().fit(x, y, w)
    close(model(x), whole(x), 1e-8)
    close(model.standard_error(x), whole.standard_error(x), 1e-8)
    assert model.n_obs_ == 1500


@any_rank
@pytest.mark.parametrize("arguments", [{"rank": 20}, {}], ids=str)
def test_one_row_at_a_time(arguments):
    x, y = sample(30)
    model = SmoothingSpline(UNIT, **arguments).partial_fit(x[0], y[0]).partial_fit(x[0], y[0])
    with pytest.raises(ValueError, match="too little data so far"):
        model(0.5)
    streamed(model, x[1:], y[1:], pieces=29)
    x, y = np.append(x, x[0]), np.append(y, y[0])
    assert distance(model, SmoothingSpline(UNIT, **arguments).fit(x, y), x) < 0.1
    assert model.bounds(x, y).rms > 0  # and it knows the rows as its own


@pytest.mark.parametrize("arguments", [{"rank": 30}, {}], ids=str)
@pytest.mark.parametrize("cut", [100, 30000])
def test_fitted_models_merge_and_continue(arguments, cut):
    x, y = sample(10**5)
    first, second = (SmoothingSpline(UNIT, **arguments).fit(x[s], y[s]) for s in np.s_[:cut, cut:])
    before, whole = second(x), SmoothingSpline(UNIT, **arguments).fit(x, y)
    continued = pickle.loads(pickle.dumps(first)).partial_fit(x[cut:], y[cut:])
    for model in (first.merge(second), continued):
        assert distance(model, whole, x) < (1e-6 if arguments else 0.1)
    assert np.array_equal(second(x), before)


@any_rank
@pytest.mark.parametrize(
    "arguments", [{"rank": 20}, {"rank": 20, "nan_policy": "omit"}, {}], ids=str
)
def test_many_curves(arguments):
    x, y = sample(2000)
    y = np.column_stack([y, 5 + x * y])
    model = streamed(SmoothingSpline(UNIT, **arguments), x, y)
    close(model(x), SmoothingSpline(UNIT, **arguments).fit(x, y)(x), 1e-8 if arguments else 2e-3)
    assert model.bounds(x, y).rms.shape == (2,)


def test_points_and_functionals_in_one_stream():
    x, y = sample(400)
    means = Average(0.99 * x[200:], 0.99 * x[200:] + 0.01)
    model = (
        SmoothingSpline(UNIT, rank=20)
        .partial_fit(x[:200], y[:200] + 9)
        .partial_fit(means, y[200:] + 9)
    )
    close(
        model(x), SmoothingSpline(UNIT, rank=20).fit(stack(Value(x[:200]), means), y + 9)(x), 1e-8
    )


def test_dates_with_a_period():
    x, y = sample(600)
    stamps = np.datetime64("2020-01-01", "s") + ((x + np.arange(600) // 9) * 86400).astype("m8[s]")
    kernel = kernels.Periodic(np.timedelta64(1, "D"))
    first, second, whole = (
        SmoothingSpline(kernel, rank=20).fit(stamps[s], y[s]) for s in np.s_[:300, 300:, :]
    )
    close(second.merge(first)(stamps), whole(stamps), 1e-8)


@pytest.mark.parametrize(
    ("kernel", "method"), [(UNIT, "auto"), (UNIT, "eigen"), (kernels.Periodic(1), "auto")], ids=str
)
def test_chooses_a_rank(kernel, method):
    x, y = sample(20000, CASES[1] if kernel is UNIT else np.zeros_like)
    model = streamed(SmoothingSpline(kernel, method=method), x, y)
    assert model.bounds(x, y).relative < 0.1
    assert model.rank_ < (1000 if method == "auto" and kernel is UNIT else 257)
    if kernel is UNIT:
        assert distance(model, SmoothingSpline(method="exact").fit(x, y), x) < 0.1


@pytest.mark.parametrize("arguments", [{}, {"method": "eigen"}, {"rank": 30}], ids=str)
def test_warns_when_the_summary_is_too_coarse(arguments):
    cycles = 5000 if not arguments else 200
    x, y = sample(200000, lambda x: np.sin(2 * np.pi * cycles * x))
    with pytest.warns(RankWarning):
        a, b = (SmoothingSpline(UNIT, **arguments).partial_fit(x[s::2], y[s::2]) for s in (0, 1))
    with pytest.warns(RankWarning):
        a.merge(b)


@pytest.mark.parametrize("arguments", [{"rank": 30}, {}], ids=str)
def test_constant_memory(arguments):
    model, sizes = SmoothingSpline(UNIT, **arguments), []
    for seed in range(6):
        sizes.append(len(pickle.dumps(model.partial_fit(*sample(10**5, seed=seed)))))
    assert max(sizes) < 1.2 * sizes[0] < 2e6


def test_a_rejected_chunk_changes_nothing():
    x, y = sample(500)
    model = SmoothingSpline(UNIT, rank=20).partial_fit(x[:300], y[:300])
    for bad in [(x + 1, y), (x, y * np.nan), (x, y[1:]), (x, y[:, None]), (x, y, -x)]:
        with pytest.raises(ValueError, match=r"^(x|y|sample_weight) "):
            model.partial_fit(*bad)
    close(model.partial_fit(x[300:], y[300:])(x), SmoothingSpline(UNIT, rank=20).fit(x, y)(x), 1e-8)


@any_rank
@pytest.mark.parametrize(
    "change",
    [
        {"rank": 21},
        {"grid": 101},
        {"grid": np.linspace(0, 1, 100) ** 2},
        {"kernel": kernels.Polynomial(3, (0, 1))},
        {"kernel": kernels.Polynomial(2, (0, 2))},
        {"kernel": kernels.Periodic(1)},
        {"method": "analytic"},
        {"lam": 1.0},
    ],
    ids=lambda change: str(*change),
)
def test_models_must_match(change):
    x, y = sample(100)
    ours, theirs = (
        SmoothingSpline(**{"kernel": UNIT, "rank": 20} | c).fit(x, y) for c in ({}, change)
    )
    with pytest.raises(ValueError, match="do not match"):
        ours.merge(theirs)
    with pytest.raises(ValueError, match="do not match"):
        ours.set_params(**change).partial_fit(x, y)


def test_what_streams_need():
    x, y = sample(100)
    fitted = SmoothingSpline(rank=20).fit(x, y)
    for call in (lambda: SmoothingSpline().partial_fit(x, y), lambda: fitted.merge(fitted)):
        with pytest.raises(ValueError, match="need a stated domain"):
            call()
    with pytest.raises(ValueError, match="all the rows at once"):
        SmoothingSpline(UNIT, method="exact").partial_fit(x, y)
    with pytest.raises(ValueError, match="keeps no summary"):
        SmoothingSpline(kernels.Periodic(1)).fit(x, y).partial_fit(x, y)
