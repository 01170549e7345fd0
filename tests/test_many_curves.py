import numpy as np
import pytest
from helpers import FAMILIES, any_rank, close, sample_for

from lrss import RankWarning, SmoothingSpline


def curves(family, n, count):
    x, y, w = sample_for(family, n)
    noise = np.random.default_rng(1).normal(size=(n, count))
    columns = y[:, None] * np.geomspace(1, 1e3, count) + noise * np.linspace(0, 30, count) ** 2 / 9
    columns[:, 1] += 1e6
    return x, columns, w


@any_rank
@pytest.mark.parametrize(
    ("family", "n", "count", "arguments"),
    [
        ("cubic", 500, 40, {"rank": 30}),
        ("cubic", 500, 5, {"rank": 30, "lam": "gcv"}),
        ("cubic", 500, 5, {"rank": 30, "df": 7}),
        ("cubic", 100000, 3, {"rank": 30}),
        ("cubic", 5000, 3, {}),
        ("cubic", 300, 3, {"method": "exact"}),
        ("cubic", 300, 3, {"method": "adaptive"}),
        ("cubic", 300, 3, {"method": "rsr"}),
        ("cubic", 300, 3, {"method": "analytic", "rank": 30}),
        ("periodic", 200, 3, {}),
        ("periodic", 900, 3, {}),
        ("sphere", 300, 3, {"rank": 30}),
    ],
    ids=str,
)
def test_each_column_gets_what_it_would_alone(family, n, count, arguments):
    x, y, w = curves(family, n, count)
    together = SmoothingSpline(FAMILIES[family], **arguments).fit(x, y, w)
    new, bounds = x[:20] * [1.1 if family == "cubic" else 1], together.bounds(x, y, w)
    assert together(new).shape == (20, count)
    assert together(new[0]).shape == together.lam_.shape == (count,)
    for j in (0, 1, count - 1):
        alone = SmoothingSpline(FAMILIES[family], **arguments).fit(x, y[:, j], w)
        scale = y[:, j].std()
        close(together(new)[:, j], alone(new), 1e-8 * scale)
        close(np.array(together.interval(new))[..., j], alone.interval(new), 1e-8 * scale)
        assert together.df_[j] == pytest.approx(alone.df_, rel=1e-7)
        assert bounds.rms[j] == pytest.approx(alone.bounds(x, y[:, j], w).rms, rel=1e-3)


def test_a_missing_value_affects_only_its_column():
    x, y, _ = curves("cubic", 200, 3)
    y[:10, 1] = np.nan
    model = SmoothingSpline(rank=30, nan_policy="omit").fit(x, y)
    assert model.n_obs_.tolist() == [200, 190, 200]
    close(model(x)[:, 0], SmoothingSpline(rank=30).fit(x, y[:, 0])(x), 1e-12)
    close(model(x)[:, 1], SmoothingSpline(rank=30).fit(x[10:], y[10:, 1])(x), 1e-9)
    assert model.bounds(x, y).rms.shape == (3,)
    assert "190 to 200" in model.summary()


def test_one_column_stays_a_matrix_and_any_column_can_warn():
    x, y, _ = curves("cubic", 400, 3)
    assert SmoothingSpline().fit(x, y[:, :1])(x).shape == (400, 1)
    y[:, 2] = np.sin(150 * x)
    with pytest.warns(RankWarning):
        SmoothingSpline(rank=30).fit(x, y)
