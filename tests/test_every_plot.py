"""Every term that a formula can make is drawn."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from lrss import GAM

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table(n=300):
    generator = np.random.default_rng(0)
    rows = pd.DataFrame(generator.uniform(0.1, 2, (n, 3)), columns=list("abz"))
    for name, levels in {"g": list("pqr"), "h": ["up", "on"], "k": [1, 2, 5], "u": [0, 1]}.items():
        rows[name] = generator.choice(levels, n)
    rows["many"] = generator.integers(50, size=n).astype(str)
    rows["day"] = pd.Timestamp("2020") + pd.to_timedelta(generator.integers(900, size=n), "D")
    return rows.assign(y=np.sin(3 * rows.a) + rows.b + generator.normal(0, 0.3, n))


TERMS = """
I(a > b); I(a > b + z); I(a > 1 & b > 1); I(g == 'p'); factor(floor(3*a + b)); factor(a > b)
g:h; g:h:factor(k); g*h*factor(k); I(a > b):g; I(a > b):I(b > z); I(a > 1):I(a > 0.5); many:h
a:b; a:b:z; a:g; a:g:h; z:I(a > b); a:many; u:k; u:g; I(a * b); poly(a, 3); day; k; u; many
s(a + b); s(k); s(day); s(a, by = I(b > z)); s(a, by = u); s(k, by = g); s(a, by = many)
s(a, k); s(k, u); s(a, b, by = g); s(a, b, by = z); s(a, b, z, m = 2); s(a, b, bs = 'sos')
s(g, bs = 're'); s(g, h, bs = 're'); s(I(a > b), bs = 're'); s(g, h, a, bs = 're')
s(a, I(b > z), bs = 'fs'); s(k, g, bs = 'fs'); s(a, g, bs = 'sz'); s(a + b, bs = 'cc')
te(a, k); te(day, b); te(a, b, k); te(a, b, by = I(a > z)); te(a, b, z, d = c(1, 2))
te(a, g, bs = c('cr', 're')); te(g, h, bs = 're'); te(a, g, h, bs = c('cr', 're', 're'))
te(g, h, factor(k), bs = 're'); te(I(a > b), g, bs = 're'); te(a, b, bs = 'cc')
"""


@pytest.mark.parametrize("gaps", [False, True], ids=["whole", "gaps"])
@pytest.mark.parametrize("terms", TERMS.strip().replace("\n", "; ").split("; "))
def test_it_is_drawn(terms, gaps):
    rows = table()
    if gaps:
        rows.loc[:9, "a"], rows.loc[5:19, "g"] = np.nan, None
    model = GAM(f"y ~ {terms}", nan_policy="keep").fit(rows)
    figure = model.plot(rows) if gaps else model.plot()
    assert all(ax.has_data() for ax in figure.axes)
    pyplot.close(figure)


@pytest.mark.parametrize("first, second", [("g", "h"), ("I(a > 1)", "I(b > z)")])
def test_two_factors_are_a_table(first, second):
    figure = GAM(f"y ~ {first}:{second}").fit(table()).plot()
    ax = figure.axes[0]
    assert ax.images and (ax.get_xlabel(), ax.get_ylabel()) == (first, second)
    pyplot.close(figure)
