"""One model of every stored form. Run this once for a new format version to write its fixtures."""

import warnings
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
from helpers import DATA, FAMILIES, UNIT, sample, sample_for

from lrss import GAM, ByGroup, ByResponse, Eigensystem, GAMClassifier, SmoothingSpline, kernels
from lrss._bases.mesh import Mesh
from lrss._gam.solve import layout, surfaces
from lrss._gam.terms import smooth
from lrss._storage.archive import VERSION
from lrss.families import Quantile, Tweedie
from lrss.functionals import Average
from lrss.noise import AR1, Skewed, Uneven
from lrss.terms import Categorical, Interaction, Linear, Random, RandomSmooth, Smooth


@contextmanager
def on_a_mesh(*counts):
    """Every surface is a plate, with so few inner breaks."""
    mesh = Mesh([np.array([-2, -0.5, *np.linspace(0, 1, k) ** 1.3, 1.5, 3]) for k in counts])

    def outgrows(fit, plan, k, counts):
        return fit.layout.terms[k].suits_mesh(fit.layout.schema) and not fit.layout.meshes

    stays = {"_first_mesh": lambda *_: mesh, "_by_mesh": lambda *_: None}
    with patch.multiple(surfaces, _outgrows=outgrows, **stays):
        yield


def examples():
    """name -> (the object, points to ask it about, the data it has)."""
    found, new = {}, np.array([-0.1, 0.0, 0.37, 1.0, 1.2])

    def add(name, model, *data, at=new, how="fit"):
        with warnings.catch_warnings(action="ignore"):
            found[name] = getattr(model, how)(*data), at, data

    x, y = sample(25)
    add("eigen", SmoothingSpline(UNIT, rank=8, grid=12), x, y)
    add("exact", SmoothingSpline(UNIT, lam="gcv"), x, y, 1 + x)
    add("banded", SmoothingSpline(df=5), *sample(2500))
    add("analytic", SmoothingSpline(method="analytic", rank=8, lam=1e-5), x, y)
    add(
        "curves", SmoothingSpline(UNIT, rank=6, grid=np.sqrt(x[:9])), x, np.column_stack([y, x * y])
    )
    add("bundle", SmoothingSpline(), x, np.column_stack([y, x * y]))
    add("averages", SmoothingSpline(), Average(x, x + 0.1), y)
    for family in ("periodic", "trigonometric", "l-spline", "thin plate", "sphere"):
        data = sample_for(family, 25)
        arguments = {} if family == "trigonometric" else {"rank": 8, "grid": 14}
        add(
            family.replace(" ", "-"),
            SmoothingSpline(FAMILIES[family], **arguments),
            *data,
            at=data[0][:5],
        )
    start, hour = np.datetime64("2020-01-01", "ns"), np.timedelta64(1, "h")
    stamps = start + (x * 1e13).astype("m8[ns]")
    dated = kernels.Polynomial(domain=(start, start + 3 * hour))
    system = Eigensystem(dated, 12)
    add("dates", SmoothingSpline(dated, rank=8, grid=system), stamps, y, at=stamps[:5])
    add("period", SmoothingSpline(kernels.Periodic(hour), rank=4, grid=8), stamps, y, at=stamps[:5])
    add("waiting", SmoothingSpline(UNIT, rank=8, grid=12), x[:1], y[:1], how="partial_fit", at=None)
    u, z, _ = sample_for("thin plate", 600)
    u = u * [1, 0.1]  # few cells, for a small file
    add("plane", SmoothingSpline(kernels.ThinPlate(), df=5), u, z, at=u[:5])
    towns = np.vstack([u + shift for shift in ([0, 0], [1e-3, 1e-3], [1.5, 1.5], [1.501, 1.501])])
    add("mesh", SmoothingSpline(kernels.ThinPlate(), df=5, tol=1), towns, np.tile(z, 4), at=u[:5])
    add(
        "named",
        SmoothingSpline(kernels.ThinPlate()),
        pd.DataFrame(u[:20], columns=["a", "b"]),
        z[:20],
        at=u[:5],
    )
    found["eigensystem"] = system, stamps[:5], None
    return found


LABELS = ["$5 or $6", 'a "quote"', "two\nlines", "$\\oops{$"]


def table(n=160):
    generator = np.random.default_rng(3)
    u = generator.random((4, n))
    when = np.datetime64("2020-01-01") + (u[2] * 1e7).astype("m8[s]")
    columns = {"$a$": u[0], 'b"\n': u[1], "when": when, "kind": generator.choice(LABELS, n)}
    columns |= {"who": generator.integers(9, size=n), "step": np.arange(n)}
    return columns, np.sin(5 * u[0]) + u[1] + u[2] + generator.normal(0, 0.3, n)


def additive_examples():
    """name -> a fitted GAM or ByGroup, which `answers` asks about the rows of `table`."""
    columns, y = table()
    a, b = list(columns)[:2]
    cycle = Smooth("when", kernel=kernels.Periodic("30D"), rank=4)
    models = {
        "gam-terms": GAM([Smooth(a, by="kind", rank=5), Linear(b), cycle, Random("who")]),
        "gam-surfaces": GAM([Interaction(a, "when", rank=4), Smooth(b, "who", rank=6)], tol=1),
        "gam-noise": GAM([Smooth(a, rank=6)], noise=[Uneven(), AR1(time="step", group="kind")]),
        "gam-robust": GAM([Smooth(b, shape="increasing"), Categorical("kind")], noise="robust"),
        "gam-counts": GAM([Smooth(a)], family="negative_binomial"),
        "gam-outcomes": GAM([Smooth(a)], family="binomial"),
        "gam-nugget": GAM(
            [Smooth(a), Smooth("who", nugget=True)], offset=b, extrapolation="constant"
        ),
        "gam-tweedie": GAM([Smooth(a)], family=Tweedie()),
        "gam-beta": GAM([Smooth(a)], family="beta"),
        "gam-quasi": GAM([Smooth(a)], family="quasipoisson"),
        "gam-quantile": GAM([Smooth(a)], family=Quantile(0.8)),
        "classifier": GAMClassifier([Smooth(a)]),
        "gam-formula": GAM("~ s(sqrt(abs(`$a$`)), bs='ts') + kind * I(who > 4) + step:kind"),
        "gam-link": GAM([Smooth(a), Smooth(b)], family="poisson", link="sqrt", select=True),
        "gam-series": GAM([Smooth(a)], family="poisson", noise=AR1(time="step")),
        "gam-margins": GAM([Interaction(a, "kind", rank=4), Interaction("kind", "step", rank=3)]),
        "gam-codings": GAM(
            "~ 0 + poly(step, 2) + s(`$a$`, by=ordered(kind), k=4) + s(who, bs='cc')",
            knots={"who": (0, 9)},
        ),
        "gam-found": GAM([Smooth(a), Smooth(b)], interactions=1),
        "gam-skewed": GAM([Smooth(a)], noise=["uneven", Skewed("~ step")]),
        "gam-dispersed": GAM([Smooth(a)], family="negative_binomial", noise="uneven"),
        "gam-ordinal": GAM([Smooth(a)], family="ordinal", link="probit"),
        "gam-multinomial": GAM([Smooth(a), Linear(b)], family="multinomial"),
        "gam-slopes": GAM([Smooth(a), Random("who", slopes=[a, b])]),
    }
    by_levels = {
        "gam-groups": GAM(
            [Smooth(a), RandomSmooth(a, by="who"), Random("who", by=b), Random("kind", "who")]
        ),
        "gam-levels": GAM([Smooth(a), Smooth(a, by="kind", rank=5), Random("who")]),
    }
    responses = {"gam-counts": np.round(np.exp(y)), "gam-outcomes": np.where(y > 1, "yes", "no")}
    responses |= {"classifier": responses["gam-outcomes"], "gam-quasi": responses["gam-counts"]}
    responses |= {"gam-tweedie": y.clip(0), "gam-beta": 1 / (1 + np.exp(-y))}
    responses |= dict.fromkeys(["gam-link", "gam-series", "gam-dispersed"], responses["gam-counts"])
    responses |= dict.fromkeys(["gam-ordinal", "gam-multinomial"], np.digitize(y, [0.5, 1, 2]))
    responses["gam-found"] = y + 8 * columns[a] * columns[b]
    with warnings.catch_warnings(action="ignore"):
        found = {name: gam.fit(columns, responses.get(name, y)) for name, gam in models.items()}
        gaps = columns | {a: np.where(columns["who"] == 0, np.nan, columns[a])}
        found["gam-gaps"] = GAM([Smooth(a), Linear(b)], nan_policy="keep").fit(gaps, y)
        with patch.multiple(smooth, suits_patches=lambda *_: True, _FIRST_PATCHES=25):  # kept small
            found["gam-patches"] = GAM([Smooth(a, b, rank=6)]).fit(columns, y)
        with on_a_mesh(3, 4):
            found["gam-plate"] = GAM([Smooth(a, b), Linear(a)]).fit(columns, y)
        with patch.object(layout, "_GROUPED", 0), patch.object(smooth, "_MANY_CURVES", 2):
            found |= {name: gam.fit(columns, y) for name, gam in by_levels.items()}
            model = GAM([Smooth("who", nugget=True), Linear(a)], family="multinomial", tol=0.01)
            found["gam-class-nuggets"] = model.fit(columns, responses["gam-multinomial"])
        for name, arguments in (("groups", {}), ("groups-of-a-rank", {"rank": 5, "grid": 9})):
            found[name] = ByGroup(SmoothingSpline(**arguments)).fit(
                columns["when"], y, columns["kind"]
            )
    return found


def many_responses():
    """One of them cannot be fitted."""
    columns, y = table()
    with warnings.catch_warnings(action="ignore"):
        return ByResponse(GAM([Smooth("$a$")])).fit(columns, np.column_stack([y, y * y, 0 * y]))


def answers(model, at):
    if isinstance(model, ByResponse):
        return np.array([model.predict(table()[0]), model.standard_error(table()[0])])
    if isinstance(model, GAMClassifier):
        return np.vstack([model.predict(table()[0]) == "yes", answers(model.model_, at)])
    if isinstance(model, GAM | ByGroup):
        columns = table()[0]
        if getattr(model, "extrapolation", None) == "trend":  # some rows go past the data
            columns = columns | {"$a$": 1.3 * columns["$a$"]}
        rows = (columns,) if isinstance(model, GAM) else (columns["when"], columns["kind"])
        is_point = isinstance(getattr(model, "family", None), Quantile)
        kind = "confidence" if is_point or hasattr(model, "classes_") else "prediction"
        return np.array(
            [
                model.predict(*rows),
                *model.interval(*rows, kind=kind),
                model.standard_error(*rows),
            ]
        )
    if isinstance(model, Eigensystem):
        return model.functions(at) * model.values
    if at is None:
        return answers(model.partial_fit(np.linspace(0, 1, 9), np.arange(9.0) % 4), [0.2, 0.7])
    return np.array([model(at), model.standard_error(at)])


if __name__ == "__main__":
    folder = DATA / f"format-{VERSION}"
    folder.mkdir()  # a released version's files are never written again
    expected = {}
    for name, (model, at, data) in examples().items():
        model.save(folder / f"{name}.lrss")
        expected[name] = answers(model, at)
        if at is not None:
            expected[f"{name}/at"] = at
        for index, values in enumerate(data if name in ("eigen", "curves", "sphere") else ()):
            expected[f"{name}/data{index}"] = values
    for name, model in (additive_examples() | {"responses": many_responses()}).items():
        model.save(folder / f"{name}.lrss")
        expected[name] = answers(model, None)
    np.savez(folder / "expected.npz", **expected)
