"""Tables that once gave a wrong fit in silence: text, labels, lazy frames, offsets and doubts."""

import datetime as dt
import io
import pickle
import warnings
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from helpers import close
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.metadata_routing import UNCHANGED

import lrss
from lrss import GAM, noise
from lrss.terms import Categorical, Interaction, Linear, Random, Smooth

RANDOM, N = np.random.default_rng(0), 400
X, Z, E = RANDOM.random(N), RANDOM.random(N), 0.1 * RANDOM.normal(size=N)
WHO, HABIT = RANDOM.integers(40, size=N), RANDOM.normal(size=40)
Y = np.sin(6 * X) + E
AMOUNTS = (X * 4000 - 500).round(2)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta((X * 900).astype(int), "D")


def swapped(text):
    return text.translate(str.maketrans(",.", ".,"))


SPELLINGS = {
    "plain": (AMOUNTS, lambda v: f" {v} "),
    "decimal comma": (AMOUNTS, lambda v: swapped(f"{v:.2f}")),
    "thousands": (AMOUNTS, lambda v: f"{v:,.2f}"),
    "German": (AMOUNTS, lambda v: swapped(f"{v:,.2f}") + " €"),
    "French": (AMOUNTS, lambda v: f"{v:,.2f}".replace(",", "\u202f").replace(".", ",")),
    "dollars": (AMOUNTS, lambda v: f"${v:,.2f}" if v > 0 else f"-${-v:,.2f}"),
    "exponents": (AMOUNTS, lambda v: f"{v:.6e}"),
    "whole dollars": (AMOUNTS.round(), lambda v: f"${v:,.0f}"),
    "percent": (AMOUNTS, lambda v: f"{v}%".replace("-", "\u2212")),
    "ISO": (DATES, lambda v: v.date().isoformat()),
    "ISO with a zone": (DATES, lambda v: v.tz_localize("UTC").isoformat()),
    "day first": (DATES, lambda v: v.strftime("%d.%m.%Y")),
    "month first": (DATES, lambda v: v.strftime("%m/%d/%Y %H:%M")),
    "named months": (DATES, lambda v: v.strftime("%d %b %Y")),
}


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("name", SPELLINGS)
def test_text_gives_the_clean_result(name, frame, tmp_path):
    values, spell = SPELLINGS[name]
    text, clean = [spell(value) for value in values], {"x": np.asarray(values), "z": Z}
    wanted, table = GAM().fit(clean, Y)(clean), frame({"x": text, "z": Z})
    GAM().fit(table, Y).save(tmp_path / "model")
    model = lrss.load(tmp_path / "model")
    close([model(table), model(clean), GAM(model.terms_).fit(table, Y)(table)], [wanted] * 3, 1e-9)
    close(model({"x": text[:1], "z": Z[:1]}), wanted[:1], 1e-9)  # one value may be ambiguous alone


@pytest.mark.parametrize("values", [AMOUNTS, (X * 90).astype(int), DATES.date])
def test_a_stray_mark_is_a_missing_value(values):
    text = ["n/a", *map(str, values[1:])]
    with pytest.raises(ValueError, match=r"column 'x' is missing .*in 1 row"):
        GAM().fit({"x": text}, Y)
    model = GAM(nan_policy="omit").fit({"x": text}, Y)
    close(model({"x": values[1:]}), GAM().fit({"x": values[1:]}, Y[1:])({"x": values[1:]}), 1e-9)


def test_text_on_dask():
    table = pd.DataFrame({"x": [swapped(f"{v:,.2f}") for v in AMOUNTS], "y": Y})
    lazy = dd.from_pandas(table, 3)
    close(lrss.dask.fit(GAM(), lazy[["x"]], lazy["y"])(table), GAM().fit(AMOUNTS, Y)(AMOUNTS), 1e-6)


def test_ambiguous_text_and_strays_are_named():
    for text in ([f"{v:,.0f}" for v in 3000 * X], [f"{k % 12 + 1}/{k % 11 + 1}/2020" for k in WHO]):
        with pytest.raises(ValueError, match=r"column 'x' holds text such as .* ambiguous"):
            GAM().fit({"x": text}, Y)
    text = {"x": ["see note", *map(str, X[1:].round(2))]}
    with pytest.warns(UserWarning, match="column 'x' .* but 'see note' is not"):
        GAM().fit(text, Y)
    with pytest.raises(ValueError, match="but 'see note' is not"):
        GAM([Smooth("x")]).fit(text, Y)


@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize(
    "form", ["{}-", "{}+", "({})", "{}.", "{}E3", "0{}.9", "{0}-{0}", "{}\u00b2", "1%{}", "USD{}"]
)
def test_text_that_is_not_plainly_a_number_is_a_label(form, count):
    with warnings.catch_warnings(action="ignore"):
        model = GAM().fit({"g": [form.format(50 + k % count) for k in WHO]}, HABIT[WHO % count] + E)
    assert model.terms_ in ([Categorical("g")], [Random("g")])


@pytest.mark.parametrize(
    ("spell", "message"),
    [
        (lambda v: f"CHF {v:.2f}", "but 'CHF .*' is not one"),
        (lambda v: f"{v:.2f}" if v > 0 else f"({-v:.2f})", r"but '\(.*\)' is not one"),
        (lambda v: f"{v:.2f}" if v > 0 else f"{-v:.2f}-", "but '.*-' is not one"),
        (lambda v: f"${v:.2f}" if v > 0 else f"\u20ac{v:.2f}", "in several units"),
    ],
)
def test_amounts_that_are_not_read_are_named(spell, message):
    text = {"x": list(map(spell, AMOUNTS)), "z": Z}
    with pytest.warns(UserWarning, match=message):
        GAM().fit(text, Y)
    with pytest.raises(ValueError, match=message):
        GAM([Smooth("x")]).fit(text, Y)


@pytest.mark.parametrize("gap", [[], ["n/a"]])
def test_digits_alone_stay_labels(gap):
    codes = [*gap, *(f"{10115 + 7 * k}" for k in WHO[len(gap) :])]
    assert GAM().fit({"post": codes}, HABIT[WHO] + E).terms_ == [Random("post")]


HOURS = pd.date_range("2021-10-30 12:00", periods=40, freq="h", tz="Europe/Berlin")
DAYS = [dt.date(2020, 1, 1) + dt.timedelta(int(k)) for k in WHO]
SAME_LEVELS = [
    [WHO, WHO.astype(str), WHO * 1.0, [f"{k}.0" for k in WHO], [Decimal(int(k)) for k in WHO]],
    [WHO / 10, (WHO / 10).astype(np.float32), [str(k / 10) for k in WHO]],
    [DAYS, pl.Series(DAYS), pd.to_datetime(DAYS), list(map(str, DAYS)), pa.array(DAYS)],
    [HOURS[WHO], pd.Categorical(HOURS[WHO]), HOURS[WHO].tz_convert("UTC").to_pydatetime().tolist()],
    [WHO > 9, (WHO > 9).astype(str), 1 * (WHO > 9)],
    [[2**60 + int(k) for k in WHO], pl.Series([2**60 + int(k) for k in WHO], dtype=pl.Int128)],
    [WHO.astype(str), pa.array(WHO.astype(str), pa.string_view()).dictionary_encode()],
]


@pytest.mark.parametrize("forms", SAME_LEVELS)
def test_a_level_is_known_in_any_type_and_after_loading(forms, tmp_path):
    for fitted in forms:
        model = GAM([Random("id")]).fit({"id": fitted}, HABIT[WHO] + E)
        model.save(tmp_path / "model")
        for form in forms:
            if not (
                isinstance(form[0], str) and isinstance(fitted[0], str) and form[0] != fitted[0]
            ):
                close(lrss.load(tmp_path / "model")({"id": form}), model({"id": fitted}), 0)


def test_other_text_is_another_level():
    model = GAM([Random("id")]).fit({"id": WHO.astype(str)}, HABIT[WHO] + E)
    assert model.effect("id")("07") == 0 != model.effect("id")("7")


def test_large_ids_with_a_null(tmp_path):
    table = pl.DataFrame({"id": [None] + [2**60 + int(k) for k in WHO[1:]]})
    model = GAM([Random("id")], nan_policy="omit").fit(table, HABIT[WHO] + E)
    model.save(tmp_path / "model")
    close(lrss.load(tmp_path / "model")(table[1:]), HABIT[WHO[1:]], 0.2)


def test_lazy_frames_pair_or_are_refused():
    lazy = pl.LazyFrame({"k": np.arange(N), "x": X, "y": Y})
    assert GAM().fit(lazy.select("x"), lazy.select("y")).scale_ == GAM().fit(X, Y).scale_
    shuffled = lazy.select(pl.all().gather(pl.int_range(pl.len()).shuffle()))
    for other in (shuffled.select("y"), Y):
        with pytest.raises(ValueError, match=r"would not pair; collect\(\)"):
            GAM().fit(shuffled.select("x"), other)
    frame = dd.from_pandas(pd.DataFrame({"x": X, "y": Y, "k": WHO}), npartitions=4)
    for mixed in (frame.shuffle("k"), frame.map_partitions(lambda part: part.sample(frac=1))):
        for fit in (lrss.dask.fit, GAM.fit):
            with pytest.raises(ValueError, match="would not pair"):
                fit(GAM(), mixed[["x"]].to_dask_array(True), mixed["y"].to_dask_array(True))
        assert lrss.dask.fit(GAM(), mixed[["x"]], mixed["y"]).scale_ < 0.013
    assert (
        lrss.dask.fit(
            GAM(), frame[["x"]].to_dask_array(True), frame["y"].to_dask_array(True)
        ).scale_
        < 0.013
    )


@pytest.mark.parametrize("policy", ["omit", "raise"])
def test_a_column_that_is_left_out_costs_no_rows_and_is_not_kept(policy, tmp_path):
    gaps = np.where(np.arange(N) % 10, 1, np.nan)
    mail = [f"user{k}@example.org" if k % 10 else None for k in range(N)]
    table = pd.DataFrame({"x": X, "mail": mail, "same": gaps, "none": np.nan, "blank": None})
    model = GAM(nan_policy=policy).fit(table, Y)
    model.save(tmp_path / "model")
    assert model.n_obs_ == N and model.terms_ == [Smooth("x")]
    assert b"user77" not in pickle.dumps(model) + (tmp_path / "model").read_bytes()
    assert X[7].tobytes() + X[8].tobytes() not in pickle.dumps(model)


def test_a_collinear_column_costs_no_rows():
    with pytest.warns(UserWarning, match="collinear"):
        assert (
            GAM(nan_policy="omit").fit({"x": X, "twice": np.where(WHO, 2 * X, np.nan)}, Y).n_obs_
            == N
        )


@pytest.mark.parametrize(("term", "blank"), [(Smooth("b"), np.nan), (Random("b"), None)])
def test_a_stated_column_with_no_values(term, blank):
    with pytest.raises(ValueError, match="column 'b' has no values"):
        GAM([Smooth("x"), term], nan_policy="omit").fit({"x": X, "b": [blank] * N}, Y)


def test_an_offset_column_travels_and_a_forgotten_offset_is_refused():
    logs = np.log(RANDOM.uniform(20, 200, N))
    table, counts = (
        pd.DataFrame({"x": X, "log": logs}),
        RANDOM.poisson(np.exp(logs + np.sin(6 * X))),
    )
    named = GAM(family="poisson", offset="log").fit(table, counts)
    given = GAM(family="poisson").fit(table[["x"]], counts, offset=logs)
    assert named.terms_ == [Smooth("x")]
    close(named(table), given(table, offset=logs), 1e-9)
    close(
        [named(table, exclude="log"), named(table[["x"]], offset=0)],
        [given(table, offset=0)] * 2,
        1e-9,
    )
    assert cross_val_score(make_pipeline(named), table, counts).min() > 0.95
    for call in (given.score, given.check, given.plot):
        with pytest.raises(ValueError, match="offset is not given"):
            call(table, counts)
        with warnings.catch_warnings(action="error"):
            call(table, counts, offset=logs)
    for call in (lambda: named.fit(table, counts, offset=logs), lambda: named(table, offset=logs)):
        with pytest.raises(ValueError, match="given as the column 'log' and as values"):
            call()
    with pytest.raises(ValueError, match="offset is a ndarray; give the label"):
        GAM(offset=logs).fit(table, counts)


TABLE = {"x": X, "z": Z, "id": WHO + 300, "g": WHO % 3 + 1}


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        (
            GAM(),
            {"g": np.array(["North", "north", "north ", "s"])[WHO % 4]},
            "only in case or spaces",
        ),
        (GAM([Smooth("x", by="id"), Random("id")]), {}, "codes of groups"),
        (GAM([Smooth("x", by="g")]), {}, "codes of groups"),
        (GAM([Smooth("x", shape="convex"), Interaction("x", "z")]), {}, "binds that term alone"),
        (GAM([Smooth("x"), Smooth("z")], noise="ar1"), {}, "no column is sorted"),
    ],
)
def test_terms_that_may_not_mean_what_they_seem(model, more, message):
    with pytest.warns(UserWarning) as caught:
        model.fit(TABLE | more, Y)
    assert any(message in str(each.message) for each in caught) and message in model.summary()


def test_terms_that_mean_what_they_seem():
    with warnings.catch_warnings(action="error"):
        GAM([Smooth("x", by="g")]).fit(TABLE | {"g": TABLE["g"] * 1.0}, Y)
        GAM([Smooth("x"), Smooth("z")], noise="ar1").fit(TABLE | {"day": np.arange(N)}, Y)
        GAM([Smooth("x"), Smooth("z")], noise=noise.AR1("z")).fit(TABLE, Y)
        GAM([Smooth("x", shape="increasing")]).fit(TABLE, E + np.maximum(X, 0.5))


def test_a_shape_that_the_data_reject():
    with pytest.warns(UserWarning, match="data reject the shape"):
        model = GAM([Smooth("x", shape="increasing")]).fit({"x": X}, E - X)
    assert model.effect("x").p_value_ > 0.2 and "reject the shape" in model.summary()


def test_smaller_forms():
    table, outcomes = pd.DataFrame({"x": X, "z": Z}), np.where(Y + 5 * E > 0, "yes", "no")
    wanted = GAM(family="binomial").fit(table, outcomes)(table)
    unused = pd.Series(pd.Categorical(outcomes, ["maybe", "no", "yes"]))
    close(GAM(family="binomial").fit(table.to_dict(), unused)(table), wanted, 0)
    for labels in (pl.Series(outcomes), pl.DataFrame({"y": outcomes})):
        close(
            lrss.dask.fit(GAM(family="binomial"), dd.from_pandas(table, 2), labels)(table),
            wanted,
            1e-6,
        )
    twice = pa.table([X, Z, Z], ["x", "z", "z"])
    assert GAM([Linear("x")]).fit(twice, Y).df_ == 2
    with pytest.raises(ValueError, match="2 columns named 'z'"):
        GAM().fit(twice, Y)
    with sklearn.config_context(enable_metadata_routing=True):
        model = GAM().set_fit_request(offset=True).set_fit_request(offset=UNCHANGED)
        assert model.get_metadata_routing().fit.requests["offset"] is True


def test_a_csv_as_a_spreadsheet_saves_it():
    lines = [
        f"{swapped(f'{v:,.2f}')};{day:%d/%m/%Y};{y}"
        for v, day, y in zip(AMOUNTS, DATES[WHO], Y, strict=True)
    ]
    text, clean = "\n".join(["x;day;y", *lines]), {"x": AMOUNTS, "day": DATES[WHO]}
    for table in (
        pd.read_csv(io.StringIO(text), sep=";"),
        pl.read_csv(text.encode(), separator=";"),
    ):
        close(GAM().fit(table[["x", "day"]], table["y"])(table), GAM().fit(clean, Y)(clean), 1e-9)


def test_no_message_names_a_private_class():
    with pytest.raises(ValueError, match="collinear") as caught:
        GAM([Categorical("g"), Linear("g")]).fit(TABLE, Y)
    assert type(caught.value) is ValueError and "Bound" not in str(caught.value)
