"""Fits by R's assist, mgcv and nlme."""

import numpy as np
import pytest
from helpers import DATA, any_rank, close, reference, rms

from lrss import SmoothingSpline, kernels

EXACT = {
    "cubic_gml": {},
    "cubic_gcv": {"lam": "gcv"},
    "cubic_ties_weights_gml": {},
    "linear_gml": {"kernel": "linear"},
    "quintic_gml": {"kernel": "quintic"},
    "periodic_gml": {"kernel": kernels.Periodic(1)},
    "trigonometric_gml": {"kernel": kernels.Trigonometric(1)},
    "l_spline_exp_gml": {"kernel": kernels.LSpline([0, 1, 1])},
    "thin_plate_gml": {"kernel": kernels.ThinPlate()},
    "spherical_gml": {"kernel": kernels.Spherical()},
}
MODELS = {name: {"method": "exact", **arguments} for name, arguments in EXACT.items()}
MODELS["cubic_eigen_rank30"] = {"rank": 30, "grid": 100}
ANALYTIC = ["cubic_gml", "linear_gml", "periodic_gml", "trigonometric_gml", "spherical_gml"]


@pytest.mark.parametrize("name", sorted(path.stem for path in DATA.glob("*.json")))
def test_matches(name):
    r = reference(name)
    model = SmoothingSpline(**MODELS[name]).fit(r["x"], r["y"], r.get("weights"))
    close(model(r["x"]), r["fitted"], 1e-6)
    assert model.sigma_ == pytest.approx(r["sigma"], rel=1e-6)
    if "lam" in r:
        assert model.lam_ == pytest.approx(r["lam"], rel=1e-4, abs=0)
    if "df" in r:
        assert model.df_ == pytest.approx(r["df"], rel=1e-6)
        close(model.standard_error(r["x"]), r["standard_error"], 1e-6)


@any_rank
@pytest.mark.parametrize(
    ("name", "method"), [(n, "eigen") for n in EXACT] + [(n, "analytic") for n in ANALYTIC]
)
def test_converges_as_the_rank_grows(name, method):
    r = reference(name)
    errors = []
    for rank in (16, 64, 256):
        model = SmoothingSpline(**EXACT[name], method=method, rank=rank)
        errors.append(rms(model.fit(r["x"], r["y"], r.get("weights"))(r["x"]) - r["fitted"]))
    assert np.all(np.diff(errors) < 0)
    assert errors[-1] < errors[0] / 4
