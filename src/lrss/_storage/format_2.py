"""A GAM's header of format 2, rewritten as one of format 3. What it lacks becomes NaN."""

from typing import Any

import numpy as np

from .. import _core
from .._gam.model.design import Predictor
from .._gam.solve.eigenbasis import Eigenbasis
from .._types import Floats, Indices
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
        "smoothing": posterior,
        "totals": np.array(totals),
        "inference": inference,
        "variance": old["variance"]
        and _predictor(file, old["variance"]) | {"df": figures["noise_df"]},
    }


def _predictor(file: Reader, node: Any) -> dict[str, Any]:
    groups = [] if node["eliminated"] is None else [[node["eliminated"]]]
    beta = np.pad(file.array(node["beta"], None), (0, _core.runs.PADDING * len(groups)))
    return node | {
        "terms": [each | {"limits": []} for each in node["terms"]],
        "groups": groups,
        "beta": beta,
    }


def active_coefficients(
    basis: Eigenbasis, ranks: Indices, predictor: Predictor, fixed: Floats
) -> Floats:
    """Format 2 has only the unpenalized ones. The rest are what gives its local coefficients."""
    active, design = basis.active(ranks), predictor.design
    found = np.zeros(active[-1][2].stop)
    found[: len(fixed)] = fixed
    rest = predictor.beta - basis.expand(found, ranks, design.length)  # type: ignore[operator]
    by_rows: dict[tuple[int, int], list[Any]] = {}
    for piece, rank, span in active[len(basis.fixed) :]:
        by_rows.setdefault((piece.rows.start, piece.rows.stop), []).append((piece, rank, span))
    for rows, own in by_rows.items():
        index, local = (
            np.concatenate([np.arange(s.start, s.stop) for *_, s in own]),
            rest[slice(*rows)],
        )
        if own[0][0].columns is not None:
            columns = np.hstack([piece.leading(rank) for piece, rank, _ in own])
            norms = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
            local = np.linalg.lstsq(columns / norms, local, rcond=None)[0] / norms
        found[index] = local
    return found
