import os

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.dataframe.io.parquet.arrow import ArrowDatasetEngine
from distributed import Client, LocalCluster
from helpers import FAMILIES, any_rank, close, distance, rms, sample, sample_for

import lrss
from lrss import SmoothingSpline
from lrss.terms import Categorical, Random, Smooth


@any_rank
@pytest.mark.parametrize("family", ["cubic", "thin plate", "sphere", "user"])
def test_arrays(family):
    x, y, w = sample_for(family, 2000)
    kernel = {"cubic": "cubic", "thin plate": lrss.kernels.ThinPlate()}.get(
        family, FAMILIES[family]
    )
    model = SmoothingSpline(kernel, rank=25)
    blocks = da.from_array(x, (150, 1)[: x.ndim]), da.from_array(y, 700), w
    assert lrss.dask.fit(model, *blocks) is model
    whole = SmoothingSpline(kernel, rank=25).fit(x, y, w)
    close(model(x), whole(x), 1e-8)
    assert model.bounds(x, y, w).rms == pytest.approx(whole.bounds(x, y, w).rms, rel=1e-5)


def test_dataframe_columns_with_dates_gaps_and_empty_partitions():
    x, y = sample(5000)
    when = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(x * 1e6, "s")
    table = pd.DataFrame(
        {"when": when, "y": np.where(x < 0.01, np.nan, y), "z": x * y, "row": range(5000)}
    )
    lazy = dd.from_pandas(table, npartitions=11)
    lazy, table = lazy[lazy["row"] > 900], table[table["row"] > 900]
    model = lrss.dask.fit(SmoothingSpline(nan_policy="omit"), lazy["when"], lazy["y"])
    exact = SmoothingSpline(method="exact", nan_policy="omit").fit(table["when"], table["y"])
    assert distance(model, exact, when[x > 0.01]) < 0.1
    assert model.bounds(table["when"], table["y"]).relative < 0.1
    both = lrss.dask.fit(
        SmoothingSpline(rank=30, nan_policy="omit"), lazy["when"], lazy[["y", "z"]]
    )
    close(
        both(when),
        SmoothingSpline(rank=30, nan_policy="omit").fit(table["when"], table[["y", "z"]])(when),
        1e-8,
    )


def test_unknown_chunk_sizes():
    x, y = sample(3000)
    lazy_x, lazy_y = da.from_array(x, 500), da.from_array(y, 500)
    model = lrss.dask.fit(SmoothingSpline(rank=20), lazy_x[lazy_x > 0.2], lazy_y[lazy_x > 0.2])
    close(model(x), SmoothingSpline(rank=20).fit(x[x > 0.2], y[x > 0.2])(x), 1e-8)


def test_errors():
    x, y = (da.from_array(values, 100) for values in sample(300))
    for data, message in [
        ((x, y[1:]), "y has length 299"),
        ((x, da.where(da.arange(300) == 250, np.nan, y)), "In block 2: y is missing"),
        ((x > 0.5, y), "too few distinct"),
    ]:
        with pytest.raises(ValueError, match=message):
            lrss.dask.fit(SmoothingSpline(rank=10), *data)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.mark.parametrize("lose_a_worker", [False, True])
def test_cluster(client, lose_a_worker, tmp_path):
    here, marker = os.getpid(), str(tmp_path / "lost")

    def response(block, block_id=None):
        assert os.getpid() != here, "rows came to the client"
        if lose_a_worker and block_id == (13,) and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return np.sin(9 * block) + np.random.default_rng(block_id).normal(0, 0.1, len(block))

    x = da.random.default_rng(0).random(200000, chunks=10000)
    y = x.map_blocks(response, meta=np.empty(0))
    kernel = lrss.kernels.Polynomial(domain=(0, 1)) if lose_a_worker else "cubic"
    model = lrss.dask.fit(SmoothingSpline(kernel, rank=30), x, y)
    assert os.path.exists(marker) == lose_a_worker
    x, y = x.compute(), y.compute()
    close(model(x), SmoothingSpline(kernel, rank=30).fit(x, y)(x), 1e-8)
    assert model.n_obs_ == 200000


def test_parquet_reads_only_the_columns_used_and_takes_any_weights(tmp_path, monkeypatch):
    x, y = sample(3000)
    table = pd.DataFrame({f"unused{k}": x for k in range(9)} | {"x": x, "y": y})
    dd.from_pandas(table, 6).to_parquet(tmp_path)
    lazy, read, widths = dd.read_parquet(tmp_path), ArrowDatasetEngine._read_table, set()

    def watched(*args, **keywords):
        found = read(*args, **keywords)
        widths.update(name for name in found.column_names if not name.startswith("__"))
        return found

    monkeypatch.setattr(ArrowDatasetEngine, "_read_table", watched)
    for w in (None, 2.0, 1 + x, pd.Series(1 + x, dtype="Float64"), (1 + x).tolist()):
        with dask.config.set(scheduler="sync"):
            model = lrss.dask.fit(SmoothingSpline(rank=20), lazy.x, lazy.y, w)
        assert model.sigma_ == pytest.approx(SmoothingSpline(rank=20).fit(x, y, w).sigma_)
    assert widths == {"x", "y"}


def test_pandas_columns_beside_dask_arrays():
    x, y = sample(3000)
    when = pd.Series(pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(x * 1e6, "s"))
    for column in (when, when.to_frame(), pd.Series(x, dtype="Float64").mask(x > 0.9)):
        model, whole = (SmoothingSpline(rank=20, nan_policy="omit") for _ in range(2))
        lrss.dask.fit(model, column, da.from_array(y, 700))
        assert model.sigma_ == pytest.approx(whole.fit(column, y).sigma_)


def additive(family):
    generator, n = np.random.default_rng(0), 6000
    table = pd.DataFrame(
        {"a": np.sort(generator.random(n)), "unused": 0.5, "id": generator.integers(80, size=n)}
    )
    table["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        generator.integers(90, size=n), "D"
    )
    table["g"] = np.where(
        table["a"] > 0.9, "late", generator.choice(["p", "q"], n)
    )  # in one partition
    eta = 2 * table["a"] ** 2 + (table["g"] == "q") / 2
    draws = {
        "gaussian": lambda: eta + (0.2 + table["a"]) * generator.standard_t(5, n),
        "binomial": lambda: np.where(generator.logistic(size=n) < eta - 1, "yes", "no"),
        "gamma": lambda: generator.gamma(3, np.exp(eta)),
    }
    table["y"] = draws.get(family, lambda: generator.poisson(generator.gamma(4, np.exp(eta) / 4)))()
    return table.assign(a=table["a"].mask(table.index % 50 == 0), w=1 + table.index % 2)


@pytest.mark.parametrize(
    ("family", "noise", "shape"),
    [
        *(
            (family, None, None)
            for family in ("gaussian", "binomial", "gamma", "negative_binomial")
        ),
        ("poisson", None, "convex"),
        ("gaussian", "uneven", None),
        ("gaussian", "robust", "increasing"),
    ],
)
def test_a_gam_is_the_one_fitted_in_memory(family, noise, shape):
    table = additive(family)
    terms = [Smooth("a", shape=shape), Smooth("when"), Categorical("g"), Random("id")]
    model, whole = (
        lrss.GAM(terms, family=family, noise=noise, nan_policy="omit") for _ in range(2)
    )
    lazy = dd.from_pandas(table, 2)
    with dask.config.set(scheduler="sync"):
        assert lrss.dask.fit(model, lazy, lazy["y"], lazy["w"], 0.1) is model
    whole.fit(table, table["y"], table["w"], 0.1)
    table = table.dropna()
    apart = model(table, link=True, offset=0.1) - whole(table, link=True, offset=0.1)
    assert rms(apart) < 0.1 * rms(whole.standard_error(table, link=True))


def test_a_gam_on_arrays_with_chosen_terms():
    x, y, _ = sample_for("thin plate", 3000)
    model = lrss.dask.fit(lrss.GAM(), da.from_array(x, (700, 1)), da.from_array(y, 1000))
    close(model(x), lrss.GAM().fit(x, y)(x), 1e-6)
    with pytest.raises(ValueError, match="AR1"):
        lrss.dask.fit(lrss.GAM(noise="ar1"), da.from_array(x), y)


def test_losing_a_worker_changes_no_gam(client, tmp_path):
    here, table = os.getpid(), additive("poisson").dropna()

    def fit(name, fatal_read):
        log = str(tmp_path / name)

        def read(part, partition_info=None):
            assert os.getpid() != here, "rows came to the client"
            if partition_info["number"] == 2:
                with open(log, "a") as file:
                    file.write(".")
                if os.path.getsize(log) == fatal_read:
                    os._exit(1)
            return part

        lazy = dd.from_pandas(table[["a", "y"]], 4)
        lazy = lazy.map_partitions(read, meta=lazy._meta)
        model = lrss.dask.fit(lrss.GAM([Smooth("a")], family="poisson"), lazy, lazy["y"])
        return model.interval(table), os.path.getsize(log)

    (calm, reads), (shaken, more_reads) = fit("calm", 0), fit("shaken", 6)
    assert more_reads > reads > 6
    assert np.array_equal(calm, shaken)
