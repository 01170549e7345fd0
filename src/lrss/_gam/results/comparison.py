"""Two fits to the same rows, side by side."""

from math import isclose, isnan
from typing import Any

import numpy as np

from ..model.state import State
from ..terms.base import Bound
from .mixed_model import whole_covariance

_MOST_COLUMNS = 3000  # beyond which the df of a test are bounded, and not worked out


def compare(ours: State, theirs: State) -> dict[str, Any]:
    pair = ours, theirs
    rows = [each.totals.rows + each.totals.copies for each in pair]
    a, b = (each.totals.mean for each in pair)
    if rows[0] != rows[1] or not (isnan(a + b) or isclose(a, b, rel_tol=1e-7, abs_tol=1e-12)):
        raise ValueError(
            f"other was fitted to different rows, weights or y ({rows[1]:,} rows against "
            f"{rows[0]:,}), so the fits do not compare; fit both to the same rows, without any "
            "that one of them omits."
        )
    if ours.totals.copies != theirs.totals.copies:
        raise ValueError(
            "other merged different rows as copies, so the likelihoods do not compare; drop the "
            "copies first, or give them as sample_weight."
        )
    chances, notes = np.full(2, np.nan), ["", ""]
    larger = int(_size(theirs) >= _size(ours))
    chances[larger], notes[larger] = _test(pair[1 - larger], pair[larger])
    return {
        "model": [
            " + ".join(dict.fromkeys(repr(b.term) for b in each.stated)) or "intercept"
            for each in pair
        ],
        "df": np.array([each.inference.estimates().df for each in pair]),
        "deviance": np.array([each.totals.deviance for each in pair]),
        "aic": np.array([each.inference.aic() for each in pair]),
        "p_value": chances,
        "note": notes,
    }


def _size(state: State) -> tuple[int, int]:
    return sum(len(b.labels) for b in state.stated), sum(bool(b.kernels) for b in state.stated)


def _holds(large: Bound, small: Bound, free_levels: bool) -> bool:
    """Whether all of a term's functions are another's too."""
    if small.term == large.term:
        return True
    if large.slopes and small.shrunk and not small.kernels:
        return small.term.columns == large.term.columns and set(small.labels) <= set(large.labels)
    if small.shrunk or large.shrunk or not set(small.labels) <= set(large.labels):
        return False
    if len(large.kernels) != 1 or large.product or large.options.fix_lambda or large.options.shape:
        return False
    if small.kernels:
        return small.kernels == large.kernels and small.term.columns == large.term.columns
    return free_levels or not getattr(large.kernels[0], "period", None)


def _test(small: State, large: State) -> tuple[float, str]:
    from scipy.special import chdtrc

    kinds = [
        (s.family.name, s.family.link.name, s.family.share_below, s.settings.noise.stated,
         s.had_offset,
         None if s.schema.offset is None else s.schema.label(s.schema.offset), s.settings.sampled,
         s.settings.cluster)
        for s in (small, large)
    ]  # fmt: skip
    nested = all(
        any(_holds(each, bound, bound.picture == "levels") for each in large.stated)
        for bound in small.stated
    )
    known = [bound.term for bound in small.stated]
    extra = [k for k, bound in enumerate(large.stated) if bound.term not in known]
    if kinds[0] != kinds[1] or not nested or not extra:
        return np.nan, "neither is nested in the other, so use the AIC"
    if len(extra) == 1 and len(large.stated) == len(known) + 1:
        return large.inference.test(large.parts(extra[0])).p_value, "the test of its extra term"
    if large.is_scored:
        return np.nan, "errors from the scores allow a test of only one extra term"
    if bool(small.variance) != bool(large.variance):
        return np.nan, 'only one models its noise as uneven; state noise="even" or "uneven" in both'
    gain, family = small.totals.information - large.totals.information, large.family
    if isnan(gain):
        return np.nan, "there is no likelihood to compare"
    own = family.implied if not family.additive else large.inference.estimates().scale
    gain /= family.shown / own if family.shown else (family.scale or 1) ** family.discrete
    df = max(_df_for_tests(large) - _df_for_tests(small), 1.0)
    return float(chdtrc(df, max(gain, 0))), f"a likelihood ratio of {gain:.3g} on {df:.1f} df"


def _df_for_tests(state: State) -> float:
    """The trace of 2 A - A^2, for the hat matrix A: what a fit gains by chance. As the lambdas
    were chosen by the same rows, each that gave its term some df adds half of one more."""
    (columns, _, mu, _), df = state.smoothing, state.inference.estimates().df
    if columns.size > _MOST_COLUMNS or any(p.plate or p.free for p in columns.penalized):
        return 1.25 * df - sum(piece.free_size for piece in columns.penalized) / 4
    roots = np.sqrt(np.append(mu, 0)[columns.owners])
    prior = whole_covariance(state, plain=True) * roots * roots[:, None]
    dfs = np.bincount(columns.owners, 1 - prior.diagonal(), len(mu) + 1)[:-1]
    return float(columns.size - np.square(prior).sum() + dfs.clip(0, 1).sum() / 2)
