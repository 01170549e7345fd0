"""Whether `GAM`'s bands, tests, AIC and checks are as often right as they say: docs/accuracy.md.

python bench/calibration.py [name ...]    # about five minutes; needs R and mgcv
"""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from cases import Floats, publish, table
from in_r import in_r
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit

from lrss import GAM
from lrss.families import Quantile
from lrss.terms import Interaction, Random, RandomSmooth, Smooth

Row = tuple[str, str]
Generator = np.random.Generator
GRID = np.linspace(0.02, 0.98, 40)


def shares(trial: Callable[[Generator], Any], count: int) -> str:
    """The mean of each number that a trial gives."""
    found = np.mean([trial(np.random.default_rng([7, k])) for k in range(count)], axis=0)
    return " / ".join(f"{share:.1%}" for share in np.atleast_1d(found))


def covered(band: Any, truth: Floats) -> Any:
    return (band[0] <= truth) & (truth <= band[1])


def bands() -> Iterator[Row]:
    def trial(generator: Generator, n: int, family: str) -> tuple[float, ...]:
        a, b = generator.random((2, n))
        if family == "gaussian":
            curve, slope = (lambda t: t + t**2), 1 + 2 * GRID
            y = curve(a) + np.sin(6 * b) + generator.normal(size=n)
        else:
            curve, slope = (lambda t: np.sin(6 * t)), 6 * np.cos(6 * GRID)
            y = generator.random(n) < expit(curve(a) + np.sin(6 * b))
        effect = GAM(family=family).fit({"a": a, "b": b}, y).effect("a")
        truth = curve(GRID) - curve(a).mean()
        return (
            covered(effect.interval(GRID), truth).mean(),
            covered(effect.interval(GRID, kind="simultaneous"), truth).all(),
            covered(effect.interval(GRID, derivative=1), slope).mean(),
        )

    kinds = "pointwise / simultaneous / slope"
    yield f"a + a², n = 300: {kinds}", shares(lambda g: trial(g, 300, "gaussian"), 400)
    yield f"Binomial sin 6a, n = 150: {kinds}", shares(lambda g: trial(g, 150, "binomial"), 400)

    def widening(generator: Generator) -> float:
        a, b = generator.random((2, 300))
        model = GAM().fit({"a": a, "b": b}, a + a**2 + np.sin(6 * b) + generator.normal(size=300))
        lower, upper = model.effect("b").interval(GRID)
        return (
            np.mean(upper - lower) / np.mean(2 * 1.96 * model.effect("b").standard_error(GRID)) - 1
        )

    yield "A clear curve's band, wider than 1.96 standard errors by", shares(widening, 100)


def groups() -> Iterator[Row]:
    def trial(generator: Generator) -> list[float]:
        g, t = np.repeat(np.arange(40), 20), generator.random(800)
        own = generator.normal(size=(4, 40))

        def truth(t: Floats, g: Any) -> Floats:
            bend = 0.3 * own[2, g] * np.sin(4 * t + own[3, g])
            return np.sin(5 * t) + 0.5 * own[0, g] + 0.5 * own[1, g] * t + bend

        model = GAM([Smooth("t"), RandomSmooth("t", by="g")])
        model.fit({"t": t, "g": g}, truth(t, g) + generator.normal(0, 0.3, 800))
        first, second = ({"t": GRID, "g": np.full(len(GRID), k)} for k in (0, 1))
        return [
            covered(model.interval({"t": GRID}, exclude="g"), np.sin(5 * GRID)).mean(),
            covered(model.interval(first), truth(GRID, 0)).mean(),
            covered(model.difference(first, second)[2:], truth(GRID, 0) - truth(GRID, 1)).mean(),
        ]

    yield "40 random curves: the population's / a group's / a difference", shares(trial, 200)


def nuggets() -> Iterator[Row]:
    def tied(generator: Generator, sd: float) -> Any:
        k = generator.integers(100, size=2000)
        y = np.sin(k / 20) + generator.normal(0, sd, 100)[k] + generator.normal(size=2000)
        return GAM().fit(k / 100, y)

    def dispersed(generator: Generator) -> list[bool]:
        x = generator.random(300)
        counts = GAM(family="poisson").fit(x, generator.poisson(np.exp(np.sin(5 * x))))
        parts = GAM(family="binomial").fit(x, generator.binomial(10, expit(np.sin(5 * x))) / 10, 10)
        return [counts.scale_ != 1, parts.scale_ != 1]

    def trend(generator: Generator) -> float:
        return covered(tied(generator, 0.4).interval(GRID, trend=True), np.sin(5 * GRID)).mean()

    yield (
        "A nugget is taken where there is none",
        shares(lambda g: tied(g, 0).effect(0).nugget_ > 0, 400),
    )
    yield "A dispersion is taken where there is none: Poisson / binomial", shares(dispersed, 400)
    yield "The band of a trend under a true nugget", shares(trend, 200)


def quantiles() -> Iterator[Row]:
    def trial(generator: Generator, q: float) -> list[float]:
        x = generator.random(20_000)
        y = np.sin(5 * x) + (0.2 + x) * generator.gamma(2, size=len(x))
        model, truth = (
            GAM(family=Quantile(q)).fit(x, y),
            np.sin(5 * GRID) + (0.2 + GRID) * stats.gamma.ppf(q, 2),
        )
        below = stats.gamma.cdf((model(x) - np.sin(5 * x)) / (0.2 + x), 2).mean()
        return [below, covered(model.interval(GRID), truth).mean()]

    for q in (0.05, 0.25, 0.5, 0.95):
        yield (
            f"Quantile {q}, n = 20,000: new rows below / the band",
            shares(lambda g, q=q: trial(g, q), 30),
        )


def tests() -> Iterator[Row]:
    def nested(generator: Generator) -> Any:
        inner = np.repeat(np.arange(60), 5)
        y = generator.normal(size=60)[inner] + generator.normal(size=300)
        model = GAM([Random("outer"), Random("inner")]).fit(
            {"outer": inner // 3, "inner": inner}, y
        )
        return model.table()["p_value"][0] < np.array([0.05, 0.01])

    def drifting(generator: Generator) -> Any:
        y = lfilter([0.6], [1, -0.8], generator.normal(size=300))[100:]
        return GAM(noise="ar1").fit(np.arange(200.0), y).table()["p_value"][0] < np.array(
            [0.05, 0.01]
        )

    yield "A null outer `Random`: p < 0.05 / p < 0.01", shares(nested, 600)
    yield "A null `Smooth` under AR(1): p < 0.05 / p < 0.01", shares(drifting, 600)


def checks() -> Iterator[Row]:
    def trial(generator: Generator, finding: str) -> list[bool]:
        a, b = generator.random((2, 1000))
        eta, noise = np.sin(5 * a) + b, generator.normal(size=1000)
        counts = generator.poisson(np.exp(eta))
        family, sound, faulty = {
            "spread": ("gaussian", eta + noise, eta + (0.6 + a) * noise),
            "tails": ("gaussian", eta + noise, eta + generator.standard_t(3, 1000)),
            "autocorrelation": ("gaussian", eta + noise, eta + lfilter([1], [1, -0.4], noise)),
            "interactions": ("gaussian", eta + noise, eta + noise + 3 * (a - 0.5) * (b - 0.5)),
            "dispersion": ("poisson", counts, generator.poisson(generator.gamma(np.exp(eta), 1))),
            "zeros": ("poisson", counts, counts * (generator.random(1000) > 0.2)),
        }[finding]
        texts = [
            str(GAM(family=family).fit({"a": a, "b": b}, y).check({"a": a, "b": b}, y))
            for y in (faulty, sound)
        ]
        return [bool(re.search(rf"{finding} .*\n +Try", text)) for text in texts]

    for finding in ("spread", "tails", "autocorrelation", "interactions", "dispersion", "zeros"):
        what = f"`check` finds {finding}, n = 1000: with a moderate fault / with none"
        yield what, shares(lambda g, finding=finding: trial(g, finding), 100)


def beside_mgcv(count: int = 200, n: int = 200) -> Iterator[Row]:
    """Both get the same tables. `y` has no use for the last term, and `z` has a little."""
    generator = np.random.default_rng(7)
    rows = pd.DataFrame(generator.random((count * n, 2)), columns=["a", "b"])
    rows = rows.assign(g=np.arange(len(rows)) % 20, run=np.arange(len(rows)) // n)
    rows["y"] = np.sin(6 * rows.a) + generator.normal(size=len(rows))
    wave, habit = np.sin(5 * rows.b), generator.normal(size=(count, 20))[rows.run, rows.g]
    a, b = Smooth("a"), Smooth("b")
    cases = {
        "Smooth": ([a], b, "s(a)", "s(b)", 0.3 * wave),
        "Random": ([a], Random("g"), "s(a)", "s(g, bs = 're')", 0.3 * habit),
        "Interaction": (
            [a, b],
            Interaction("a", "b"),
            "s(a) + s(b)",
            "ti(a, b)",
            (rows.a - 0.5) * wave,
        ),
    }
    for name, (terms, last, formula, in_mgcv, effect) in cases.items():
        rows["z"], ours = rows.y + effect, []
        for _, run in rows.groupby("run"):
            small, large = (GAM(each).fit(run, run.y).aic_ for each in (terms, [*terms, last]))
            ours.append(
                [large < small, GAM([*terms, last]).fit(run, run.z).table()["p_value"][-1] < 0.05]
            )
        fit = f"""sapply(split(rows, rows$run), function(run) {{
            run$g <- factor(run$g); fit <- function(f) gam(f, data = run, method = "REML")
            c(AIC(fit(y ~ {formula} + {in_mgcv})) < AIC(fit(y ~ {formula})),
              tail(summary(fit(z ~ {formula} + {in_mgcv}))$s.pv, 1) < 0.05) }})"""
        theirs = in_r(rows, fit, "rowMeans(model)")[1]
        for what, one, other in zip(
            ("AIC prefers a useless", "p < 0.05 for a weak"),
            np.mean(ours, axis=0),
            theirs,
            strict=True,
        ):
            yield f"{what} `{name}`: lrss / mgcv", f"{one:.1%} / {other:.1%}"


PARTS = {
    part.__name__: part for part in (bands, groups, nuggets, quantiles, tests, checks, beside_mgcv)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    text = table(
        ["Case", "Share"], [list(row) for k in sys.argv[1:] or PARTS for row in PARTS[k]()]
    )
    print(text)
    if not sys.argv[1:]:
        publish("accuracy.md", "calibration", text)
