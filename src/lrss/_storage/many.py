"""A `ByResponse` as a header, and back. Each design, and each response fitted alone, is a GAM's."""

from itertools import pairwise
from typing import Any

import numpy as np

from .._gam.model.many import FITTED, STATUSES, Figures, Many, Shared
from .archive import Path, Reader, require, write
from .labels import read_labels, write_labels
from .read_design import read_index
from .read_gam import read_gam
from .write_gam import write_gam

_ARRAYS = Shared._fields[2:]


def save_many(arguments: dict[str, Any], many: Many, path: Path) -> None:
    bases = {id(each.base): each.base for each in many.shared}
    header = {
        "kind": "responses",
        "base": write_gam(arguments, many.base, False),
        "names": write_labels(many.names),
        "statuses": many.statuses,
        "tests": many.tests,
        "shared": [
            _shared(arguments, base, [each for each in many.shared if each.base is base])
            for base in bases.values()
        ],
        "alone": [[k, write_gam(arguments, state, True)] for k, state in many.alone.items()],
        "reasons": list(many.reasons.items()),
    }
    write(header, path, read_many)


def _shared(arguments: dict[str, Any], base: Any, parts: list[Shared]) -> dict[str, Any]:
    node = {name: np.concatenate([getattr(each, name) for each in parts]) for name in _ARRAYS}
    places = np.concatenate([each.places for each in parts]).astype(np.int64)
    sizes = [len(each.places) for each in parts]
    return node | {"base": write_gam(arguments, base, True), "places": places, "parts": sizes}


def read_many(file: Reader) -> tuple[dict[str, Any], Many]:
    """The arguments of its `GAM`, and the fits."""
    node = file.header
    (arguments, base), names = read_gam(file, node["base"]), read_labels(node["names"]) or ()
    statuses = file.array(node["statuses"], len(names), dtype=np.int8)
    many = Many(
        base,
        names,
        statuses,
        file.array(node["tests"], len(names), len(base.stated), 3, finite=False),
        [part for each in node["shared"] for part in _read_shared(file, each)],
        {read_index(k, len(names)): read_gam(file, each)[1] for k, each in node["alone"]},
        {read_index(k, len(names)): str(reason) for k, reason in node["reasons"]},
    )
    places = sorted([*many.alone, *(k for each in many.shared for k in each.places.tolist())])
    known = ((statuses >= 0) & (statuses < len(STATUSES))).all()
    require(known and places == np.flatnonzero(statuses < FITTED).tolist(), "a fit has no response")
    return arguments, many


def _read_shared(file: Reader, node: Any) -> list[Shared]:
    base, places = read_gam(file, node["base"])[1], file.array(node["places"], None, dtype=np.int64)
    columns = base.smoothing.columns
    require(not columns.design.groups, "a shared design has groups")
    shapes = [len(Figures._fields)], [columns.size], [columns.size] * 2, [columns.lambdas]
    pairs = zip(_ARRAYS, shapes, strict=True)
    whole = Shared(
        base, places, *(file.array(node[k], len(places), *s, finite=False) for k, s in pairs)
    )
    ends = np.cumsum([0, *node["parts"]]).tolist()
    return [whole.take(slice(*pair)) for pair in pairwise(ends)]
