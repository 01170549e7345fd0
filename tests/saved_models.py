"""One model of every stored form. Run this once for a new format version to write its fixtures."""

import warnings

import numpy as np
from helpers import DATA, FAMILIES, UNIT, sample, sample_for

from lrss import Eigensystem, SmoothingSpline, kernels
from lrss._storage.archive import VERSION
from lrss.functionals import Average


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
    found["eigensystem"] = system, stamps[:5], None
    return found


def answers(model, at):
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
    np.savez(folder / "expected.npz", **expected)
