"""A GAM's header of format 3, rewritten as one of format 4.

Format 3 numbered all the terms' local columns together: the intercept, the blocks in runs, the
dense blocks, four spare columns, and then the groups.
"""

from typing import Any

from .._gam.rows.schema import Schema
from .archive import Reader, require
from .read_design import read_terms

_SPARE = 4


def upgraded(file: Reader, old: Any, schema: Schema) -> dict[str, Any]:
    mean, starts = _predictor(file, old["mean"], schema)
    inference, variance = old["inference"], old["variance"]
    names = "rows", "weight", "deviance", "null_deviance", "criterion"
    totals = dict(zip(names, file.array(old["totals"], 5, finite=False).tolist(), strict=True))
    errors = inference | {
        "places": old["places"],
        "pieces": _pieces(file, old, mean, starts),
        "groups": [[k - 1 for k in group] for group in old["mean"]["groups"]],
        "information": None,
        "covariance": inference | {"slopes": inference["spill"]},
        "variance": variance
        and _predictor(file, variance, schema)[0] | {"df": variance["df"], "warps": old["warps"]},
    }
    return old | {"mean": mean, "totals": totals | {"rows": int(totals["rows"])}, "errors": errors}


def _predictor(file: Reader, node: Any, schema: Schema) -> tuple[dict[str, Any], dict[int, int]]:
    """And each block's first column."""
    blocks, beta = read_terms(file, node, schema)[1], file.array(node["beta"], None)
    grouped = [k for group in node["groups"] for k in group]
    top = sorted(set(range(len(blocks))) - set(grouped), key=lambda k: (blocks[k].is_dense, k))
    starts, edge = {}, 0
    for k in top + grouped:
        starts[k] = edge = edge + _SPARE * ([k] == grouped[:1])
        edge += blocks[k].size
    require(len(beta) == edge + _SPARE, "it has another count of coefficients")
    terms = [
        each | {"coefficients": beta[starts[k] :][: blocks[k].size]}
        for k, each in enumerate(node["terms"], 1)
    ]
    return {"terms": terms, "intercept": float(beta[0]), "shift": node["shift"]}, starts


def _pieces(file: Reader, old: Any, mean: Any, starts: dict[int, int]) -> list[dict[str, Any]]:
    smoothing, nodes = old["smoothing"], []
    b, mu = (file.array(smoothing[name], None) for name in ("coefficients", "mu"))
    deviations = file.array(old["inference"]["deviations"], len(mu), 3, finite=False)
    ranks = [None] * len(old["fixed"]) + smoothing["ranks"]
    for piece, rank in zip(old["fixed"] + old["penalized"], ranks, strict=True):
        first, last = (end - starts[piece["term"] + 1] for end in piece["rows"])
        plate = piece["columns"] if "duals" in (piece["columns"] or ()) else None
        columns = None if plate or piece["columns"] is None else file.raw(piece["columns"])
        if rank is None:
            count, lambdas = last - first if columns is None else columns.shape[1], 0
        else:
            count = piece["copies"] * (piece["free"] + rank)
            lambdas = piece["copies"] if columns is not None and columns.ndim == 3 else 1
        node = piece | {"rows": [first, last], "rank": rank, "plate": plate}
        node |= {"coefficients": b[:count], "mu": mu[:lambdas], "deviations": deviations[:lambdas]}
        if plate:  # its coefficients were those of other columns
            own = mean["terms"][piece["term"]]["coefficients"]
            node |= {"rank": len(own), "coefficients": own}
        nodes.append(node)
        b, mu, deviations = b[count:], mu[lambdas:], deviations[lambdas:]
    require(not len(b) + len(mu), "it has another count of coefficients")
    return nodes
