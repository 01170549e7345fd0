"""A GAM's header of format 2, rewritten as one of format 3. What it lacks becomes NaN."""

from itertools import groupby
from typing import Any

import numpy as np

from .._types import Floats
from .archive import Reader


def upgraded(file: Reader) -> dict[str, Any]:
    old, posterior, fits = file.header, file.header["posterior"], file.header["term_fits"]
    figures = {
        name: float(file.array(each, finite=False)) for name, each in old["statistics"].items()
    }
    mu, variances = (
        file.array(posterior["mu"], None),
        file.array(posterior["level_variances"], None),
    )
    deviations = np.full((len(mu), 3), np.nan)
    deviations[:, 0] = np.sqrt(abs(posterior["scale"] / mu))
    inference = {
        "dfs": np.array([fit["df"] for fit in fits], np.float64),
        "figures": np.array(
            [figures["df"], figures["scale"], posterior["scale"], figures["aic"]], np.float64
        ),
        "tests": np.array([[(np.nan, fit["p_value"])] * 2 for fit in fits], np.float64).reshape(
            -1, 2, 2
        ),
        "concurvities": np.full(len(fits), np.nan),
        "deviations": deviations,
        "dense": posterior["covariance"],
        "spill": file.array(posterior["spill"], None, None)[:, None],
        "within": variances[:, None, None],
        "held": np.zeros((len(variances), 1, 0)),
    }
    totals = [
        figures[name] for name in ("rows", "weight", "deviance", "null_deviance", "criterion")
    ]
    order = {
        name: key
        for name, key in zip(("time", "group"), old["order"], strict=True)
        if key is not None
    }
    stated = {"current": old["family"]["scale"]} if "scale" in old["family"] else {}
    new_piece = {"copies": 1, "free": 0, "whole": False}
    return old | {
        "variables": [
            each | {"more": [], "notation": None, "zoned": None} for each in old["variables"]
        ],
        "offset": None,
        "had_offset": False,
        "family": old["family"] | order | stated,
        "mean": _predictor(file, old["mean"]),
        "places": [fit["places"] for fit in fits],
        "fixed": [each | new_piece for each in old["fixed"]],
        "penalized": [each | new_piece for each in old["penalized"]],
        "smoothing": posterior | {"coefficients": _coefficients(file, old)},
        "totals": np.array(totals),
        "inference": inference,
        "variance": old["variance"]
        and _predictor(file, old["variance"]) | {"df": figures["noise_df"]},
    }


def _predictor(file: Reader, node: Any) -> dict[str, Any]:
    groups = [] if node["eliminated"] is None else [[node["eliminated"]]]
    beta = np.pad(file.array(node["beta"], None), (0, 4 * len(groups)))
    return node | {
        "terms": [each | {"limits": []} for each in node["terms"]],
        "groups": groups,
        "beta": beta,
    }


def _coefficients(file: Reader, old: Any) -> Floats:
    """Format 2 has only the unpenalized ones. The rest are what gives its local coefficients."""
    fixed, rest = file.array(old["posterior"]["fixed"], None), file.array(old["mean"]["beta"], None)
    rest, edge = rest.copy(), 0
    for piece in old["fixed"]:
        rows = slice(*piece["rows"])
        columns = None if piece["columns"] is None else file.raw(piece["columns"])
        own = fixed[edge : (edge := edge + len(rest[rows] if columns is None else columns.T))]
        rest[rows] -= own if columns is None else columns @ own
    found, pairs = [fixed], zip(old["penalized"], old["posterior"]["ranks"], strict=True)
    for rows, sharing in groupby(pairs, lambda pair: pair[0]["rows"]):
        local = rest[slice(*rows)]
        parts = [file.raw(p["columns"])[:, :k] for p, k in sharing if p["columns"] is not None]
        if parts:
            norms = np.maximum(np.linalg.norm(columns := np.hstack(parts), axis=0), 1e-300)
            local = np.linalg.lstsq(columns / norms, local, rcond=None)[0] / norms
        found.append(local)
    return np.concatenate(found)
