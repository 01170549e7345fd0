"""What cannot be done is refused before any work is spent on it."""

import gzip
import io

import numpy as np
import pytest
from helpers import close

import lrss
from lrss import SmoothingSpline

X, Y = np.random.default_rng(0).random((2, 200))


def test_a_foreign_file_is_not_read_whole(tmp_path):
    (tmp_path / "zeros").write_bytes(bytes(2**22))
    (tmp_path / "zeros.gz").write_bytes(gzip.compress(bytes(2**22)))
    with gzip.open(tmp_path / "zeros.gz") as stream, open(tmp_path / "zeros", "rb") as file:
        for each in (stream, file):
            with pytest.raises(ValueError, match="not an lrss file"):
                lrss.load(each)
        assert stream.tell() < 10 and not file.closed


def test_a_model_loads_from_a_stream_or_from_within_a_file():
    model = SmoothingSpline().fit(X, Y)
    model.save(file := io.BytesIO())
    later = io.BytesIO(b"before" + file.getvalue())
    later.seek(6)
    for each in (later, gzip.open(io.BytesIO(gzip.compress(file.getvalue())))):  # noqa: SIM115
        close(lrss.load(each)(X), model(X), 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": 1e-13}, "tol is 1e-13"),
        ({"df": 1e6}, "df is 1e.06, but the distinct x allow at most 6000"),
        ({"df": 5500}, "df is 5500, but no fit"),
        ({"df": 3000, "rank": 2000}, "df is 3000, but the rank allows at most 2001"),
    ],
)
def test_an_impossible_argument_is_refused_before_any_fit(arguments, message, monkeypatch):
    monkeypatch.setattr("lrss._spline.routes.dispatch._fit", None)
    x, y = np.random.default_rng(0).random((2, 6000))
    model = SmoothingSpline(lrss.kernels.Periodic(1), **arguments)
    for fit in (model.fit, lambda *data: lrss.ByGroup(model).fit(*data, np.zeros(6000))):
        with pytest.raises(ValueError, match=message):
            fit(x, y)
