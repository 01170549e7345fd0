"""`ByResponse` on many responses, on one thread: `--publish` writes docs/performance.md."""

import argparse
import warnings
from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from cases import Floats, machine, publish, show_time
from in_r import in_r
from ratios import Figure, listing, peak_megabytes
from scipy import sparse

from lrss import GAM, ByResponse
from lrss.terms import Categorical, Smooth

ROWS, THETA = 5000, 2.0
IN_R, ALONE, NULLS = 20, 200, 2500  # responses: for mgcv, for lone fits, and at each mean
MEANS = 0.01, 0.1, 1.0, 20.0
MODELS = {
    "one curve": ([Smooth("x")], "s(x, k = 10)"),
    "two groups": ([Smooth("x", by="g")], "g + s(x, by = g, k = 10)"),
}


class Counts(NamedTuple):
    X: dict[str, Any]
    Y: Any
    offset: Floats
    truth: Floats  # the log means of the first responses, less the offset


def counts(
    responses: int, rows: int = ROWS, groups: bool = False, null_at: float | None = None
) -> Counts:
    """Means from 0.01 to 20, spread evenly in any run of responses; or one mean and no effect."""
    rng = np.random.default_rng(0)
    x, g, offset = rng.random(rows), rng.integers(2, size=rows), rng.normal(0, 0.5, rows)
    blocks, truths = [], []
    for first in range(0, responses, ALONE):
        places = np.arange(first, min(first + ALONE, responses))
        size, speed, phase = rng.uniform([0, 2, 0], [1, 8, 6], (2, len(places), 3)).T.swapaxes(1, 2)
        own = g * groups
        truth = np.log(null_at or 0.01 * 2000 ** (places * 0.618034 % 1))
        truth = truth + (not null_at) * size[own] * np.sin(speed[own] * x[:, None] + phase[own])
        means = np.exp(truth + offset[:, None])
        drawn = rng.negative_binomial(THETA, THETA / (THETA + means))
        blocks.append(sparse.csc_array(drawn.astype(np.float32)))
        truths = truths or [truth]
    X = {"x": x, "g": np.array(["a", "b"])[g]}
    return Counts(X, sparse.hstack(blocks, format="csc"), offset, truths[0])


def model_for(name: str) -> GAM:
    return GAM(MODELS[name][0], family="negative_binomial", n_threads=1)


def timed(model: GAM, X: Any, Y: Any, offset: Any = None, runs: int = 2) -> tuple[float, Any]:
    """The seconds for each response, with `table`."""
    times = []
    for _ in range(runs):
        start = perf_counter()
        (fits := ByResponse(model).fit(X, Y, offset=offset)).table()
        times.append(perf_counter() - start)
    return min(times) / Y.shape[1], fits


def against_lone_fits(name: str, fits: ByResponse, X: Any, Y: Floats, offset: Any) -> Figure:
    links, distances = fits.predict(X, offset=offset, link=True), []
    statuses = dict(zip(*map(fits.table().get, ("response", "status")), strict=True))
    for k in (k for k in range(ALONE) if statuses[k] == "ok"):
        alone = fits.model.fit(X, Y[:, k], offset=offset)
        gaps = links[:, k] - alone.predict(X, offset=offset, link=True)
        errors = alone.standard_error(X, offset=offset, link=True)
        distances.append(np.linalg.norm(gaps) / np.linalg.norm(errors))
    detail = (
        f"{np.count_nonzero(np.greater(distances, 0.25))} of {len(distances)} are over 0.25; "
        f"the median is {np.median(distances):.2g}"
    )
    what = f"Most RMS standard errors from a lone fit, {name}"
    return Figure(what, f"{max(distances):.3g}", detail)


def against_mgcv(name: str) -> Iterator[Figure]:
    X, Y, offset, truth = counts(1000, groups=name == "two groups")
    ours, fits = timed(model_for(name), X, Y, offset)
    Y = Y[:, :ALONE].toarray()
    theirs, links = in_r(
        pd.DataFrame(X | {"o": offset} | {f"y{k}": Y[:, k] for k in range(IN_R)}),
        f"lapply(rows[-(1:3)], function(y) gam(y ~ {MODELS[name][1]} + offset(o), nb(), "
        "cbind(rows[1:3], y = y), method = 'REML'))",
        "sapply(model, function(each) each$linear.predictors - rows$o)",
    )
    detail = f"mgcv's `gam` takes {show_time(theirs / IN_R)}"
    yield Figure(f"Negative binomial, {name}: time for a response", show_time(ours), detail)
    both = fits.predict(X, offset=0.0, link=True)[:, :IN_R], links.reshape(IN_R, -1).T
    ratios = np.divide(*(np.mean((each - truth[:, :IN_R]) ** 2, axis=0) for each in both))
    detail = f"geometric mean of {IN_R}, from {ratios.min():.2f} to {ratios.max():.2f}"
    yield Figure("Its MSE over mgcv's", f"{np.exp(np.log(ratios).mean()):.3g}", detail)
    yield against_lone_fits(name, fits, X, Y, offset)


def scaling() -> Iterator[Figure]:
    model, (X, Y, offset, _) = model_for("one curve"), counts(20_000)
    times: list[float] = []
    parts = Y[:, :2000], Y
    peak = peak_megabytes(lambda: times.extend(timed(model, X, y, offset, 1)[0] for y in parts))
    few, many = 2000 * times[0], 20_000 * times[1]
    yield Figure("Memory beyond Y, for 20,000 responses", f"{peak:.0f} MB")
    yield Figure("Time for 20,000 responses", show_time(many), f"2,000 take {show_time(few)}")
    short, long = (timed(model, *counts(300, rows)[:3])[0] for rows in (ROWS, 10 * ROWS))
    detail = f"5,000 rows take {show_time(short)}"
    yield Figure("Time for a response of 50,000 rows", show_time(long), detail)


def gaussian() -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    X = dict(zip("abc", rng.random((3, 1000)), strict=True)) | {"g": rng.integers(4, size=1000)}
    Y = rng.normal(size=(1000, 2000)) + rng.normal(0, 0.5, (4, 2000))[X["g"]]
    for name in "abc":
        size, speed, phase = rng.uniform([0, 2, 0], [1, 8, 6], (2000, 3)).T
        Y += size * np.sin(np.outer(X[name], speed) + phase)
    ours, fits = timed(GAM([*map(Smooth, "abc"), Categorical("g")], n_threads=1), X, Y)
    what = "Gaussian, three smooths and a factor in 1,000 rows: time for a response"
    yield Figure(what, show_time(ours))
    yield against_lone_fits("Gaussian", fits, X, Y, None)


def without_an_effect() -> Iterator[Figure]:
    found: dict[str, list[Floats]] = {"`table`": [], "`difference`": []}
    pair = [{"x": np.linspace(0, 1, 30), "g": [name] * 30} for name in "ab"]
    for mean in MEANS:
        X, Y, offset, _ = counts(NULLS, null_at=mean)
        one, two = (ByResponse(model_for(name)).fit(X, Y, offset=offset) for name in MODELS)
        found["`table`"].append(one.table()["p_value"])
        found["`difference`"].append(two.difference(*pair, link=True)[-1])
    for name, chances in found.items():
        for level in 0.05, 0.001:
            shares = 100 * np.mean(np.less(chances, level), axis=1)
            each = (f"{share:.2g} at {mean:g}" for share, mean in zip(shares, MEANS, strict=True))
            what = f"No effect: most % with p < {level} in {name}, at any mean"
            yield Figure(what, f"{shares.max():.3g}", ", ".join(each))


def figures() -> Iterator[Figure]:
    for name in MODELS:
        yield from against_mgcv(name)
    yield from scaling()
    yield from gaussian()
    yield from without_an_effect()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="rewrite docs/performance.md")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(text := f"{listing(figures())}\n\nMeasured on {machine()}.")
    if arguments.publish:
        publish("performance.md", "responses", text)
