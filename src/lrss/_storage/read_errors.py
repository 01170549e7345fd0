"""The node of a GAM's errors. Shapes are checked, as the core trusts them."""

from functools import partial
from typing import Any

import numpy as np

from .._bases.band import ENTRIES, Stencil
from .._gam.model.design import MOST_COLUMNS, MOST_ENTRIES, Design
from .._gam.model.gram import Coupling, Gram
from .._gam.model.inference import Estimates, Stored, Test
from .._gam.model.mixed import Truncation, in_order
from .._gam.model.posterior import Covariance, Part, PlatePart, Precision, Sandwich
from .._gam.model.state import Errors, Smoothing
from .._gam.model.triangle import from_triangle
from .._gam.model.variances import Ranks, VarianceFit, Variances
from .._gam.rows.census import Spread
from .._gam.rows.schema import Schema
from .._gam.terms.base import Bound, parts_of
from .._gam.terms.pieces import Piece
from .._gam.terms.ridged import Ridged
from .._types import Floats
from .archive import Reader, require
from .read_design import read_index, read_predictor
from .read_shared import read_number, read_whole


def read_errors(
    file: Reader, node: Any, schema: Schema, terms: list[Bound], design: Design
) -> Errors:
    _check_size(design)
    columns, coupled, nodes = _columns(file, node["pieces"], terms, design, node["groups"])
    sizes, dense = ([s.stop - s.start for *_, s in each.entries] for each in (columns, coupled))
    lambdas = [0] * len(columns.fixed) + [piece.lambdas for piece in columns.penalized]

    def joined(key: str, counts: list[int], *tail: int, finite: bool = True) -> Floats:
        pairs = zip(nodes, counts, strict=True)
        parts = [
            file.array(each[key], count, *tail, finite=finite) for each, count in pairs if count
        ]
        return np.concatenate([np.zeros((0, *tail)), *parts])

    count, mu = len(terms), joined("mu", lambdas)
    df, scale, factor, aic = file.array(node["figures"], 4, finite=False).tolist()
    require(scale >= 0 and factor >= 0 and (mu > 0).all(), "a variance is negative")
    answers: dict[Any, Any] = {
        "estimates": Estimates(file.array(node["dfs"], count).tolist(), df, scale, factor),
        "aic": aic,
        "concurvities": file.array(node["concurvities"], count, finite=False),
        "deviations": joined("deviations", lambdas, 3, finite=False),
    }
    for k, (own, whole) in enumerate(file.array(node["tests"], count, 2, 2, finite=False).tolist()):
        answers[parts_of(terms, k)] = Test(*whole)
        answers[k,] = Test(*own)
    if information := node["information"]:
        triangle, of_plate = _triangle(file, information, design), read_number(information["mu"])
        answers["precision"] = partial(
            _precision, coupled, triangle, joined("ridge", dense), of_plate
        )
    else:
        answers["covariance"] = _covariance(file, node["covariance"], coupled)
    pairs = zip(terms, node["places"], strict=True)
    return Errors(
        Smoothing(columns, coupled, mu, joined("coefficients", sizes)),
        Stored(
            answers, _sandwich(file, node["sandwich"], coupled) if node.get("sandwich") else None
        ),
        [_marks(file, places, len(bound.variables)) for bound, places in pairs],
        _variance(file, node["variance"], schema) if node["variance"] else None,
    )


def _sandwich(file: Reader, node: Any, columns: Truncation) -> Sandwich:
    size, groups = columns.top.size, len(columns.design.groups)
    parts = groups + (groups != 1)
    shapes = (parts, size, size), (parts,), (columns.lambdas,), (size,)
    found = Sandwich(
        *(file.array(node[x], *n) for x, n in zip(Sandwich._fields, shapes, strict=True))
    )
    factors = np.concatenate([found.levels[parts - groups :], found.inflations, found.dfs])
    require((factors > 0).all(), "a variance is negative")
    return found


def _marks(file: Reader, node: Any, width: int) -> Floats:
    """An older file's marks are rows, which must not be saved again."""
    marks = file.array(node, None, width)
    if file.version < 5 and marks.size:
        return Spread.of(list(marks.T.copy()), len(marks)).outline()
    return marks


def _check_size(design: Design) -> None:
    plates = [k for k, block in enumerate(design.blocks) if block.plate]
    require(not plates or [tuple(plates)] == design.grouped[-1:], "a plate is not the last group")
    depth = sum(group.depth for group in design.groups if not group.inner)
    fits = design.length * (design.width + depth) <= 16 * MOST_ENTRIES
    require(design.columns <= 4 * MOST_COLUMNS and fits, "it has too many columns")


def _triangle(file: Reader, node: Any, design: Design) -> tuple[Any, Any, Floats]:
    size, values = sum(block.size for block in design.blocks), file.array(node["values"], None)
    starts, columns = (
        file.array(node["starts"], size + 1, dtype=np.int64),
        file.raw(node["columns"]),
    )
    rising = starts[0] == 0 and starts[-1] == len(values) and (np.diff(starts) >= 0).all()
    whole = columns.dtype.kind in "iu" and columns.shape == values.shape
    require(rising and whole and ((columns >= 0) & (columns < size)).all(), "an entry has no place")
    return starts, columns, values


def _precision(columns: Truncation, triangle: Any, ridge: Floats, mu: float) -> Precision:
    return Precision(
        Gram(Coupling(columns), from_triangle(columns.design, *triangle), []), ridge, mu
    )


def _covariance(file: Reader, node: Any, columns: Truncation) -> Covariance:
    require(len(columns.design.groups) < 2, "a covariance has several groups")
    last = columns.design.groups[-1] if columns.design.groups else None
    count, depth = columns.places(last).shape if last else (0, 1)
    size, inner = columns.size - count * depth, last.inner if last else 0
    parts = (
        file.array(node["dense"], size, size),
        file.array(node["slopes"], count, depth, size),
        file.array(node["within"], count, depth, ENTRIES if inner else depth),
        file.array(node["held"], count, depth, None),
    )
    if inner:
        root = Stencil(parts[2][0], inner).factored()
        return Covariance(columns, [PlatePart(*parts, 1, root, inner)])
    return Covariance(columns, [Part(*parts, 1)])


def _variance(file: Reader, node: Any, schema: Schema) -> VarianceFit:
    terms, logs = read_predictor(file, node, schema)
    used = {key for bound in terms for key in bound.uses}
    # A column may have been ranked, and then have lost its term to another of the same ranks.
    warps = {key: Ranks(*file.array(pair, 2, None)) for key, pair in node["warps"] if key in used}
    ranked = (schema.variables[key].axis and len(each.values) for key, each in warps.items())
    require(all(ranked), "a rank is of no variable")
    return VarianceFit(Variances(logs, warps), terms, read_number(node["df"]))


def _columns(
    file: Reader, nodes: Any, terms: list[Bound], design: Design, groups: Any
) -> tuple[Truncation, Truncation, list[Any]]:
    """All of them, those that are coupled, and each piece's node, in the order of an active
    vector."""
    pieces = [_piece(file, node, design) for node in nodes]
    fixed = [piece for piece in pieces if piece.sizes is None]
    places = {k: index for index, group in enumerate(groups) for k in group}
    penalized = [piece for piece in pieces if piece.sizes is not None]
    penalized = in_order(sorted(penalized, key=lambda piece: places.get(piece.term, -1)), design)
    node_of = {id(piece): node for piece, node in zip(pieces, nodes, strict=True)}
    ranks = [read_whole(node_of[id(piece)]["rank"]) for piece in penalized]
    leading = [
        read_whole(node_of[id(p)].get("coupled", k)) for p, k in zip(penalized, ranks, strict=True)
    ]
    for piece, rank, coupled in zip(penalized, ranks, leading, strict=True):
        least = piece.width if piece.columns is None else piece.lambdas > 0
        require(least <= coupled <= rank <= piece.width, "a rank is out of range")
    grouped = [piece.term + 1 for piece in pieces if piece.term + 1 in design.places]
    top = fixed and fixed[0].term == -1 and not any(p.term + 1 in design.places for p in fixed)
    require(top and set(grouped) == set(design.places), "its groups are out of order")
    for group in design.groups:
        count = sum(k in group.members for k in grouped)
        require(count == 1 or not (group.inner or group.depth == 1), "a group has other pieces")
    for k, (bound, block) in enumerate(zip(terms, design.blocks[1:], strict=True)):
        count = sum(piece.lambdas for piece in penalized if piece.term == k)
        levels = block.n_levels - bound.coding.differences
        one_each = len(block.margins) != 1 or bound.product or count in (levels, 2 * levels)
        require(count if bound.shrunk or block.gaps else one_each, "a term lacks a lambda")
    columns = Truncation(design, fixed, penalized, np.array(ranks, np.intp))
    return (
        columns,
        columns.cut(np.array(leading, np.intp)),
        [node_of[id(piece)] for piece in fixed + penalized],
    )


def _piece(file: Reader, node: Any, design: Design) -> Piece:
    term = read_index(read_whole(node["term"]) + 1, len(design.blocks)) - 1
    span, block, penalized = (
        design.spans[term + 1],
        design.blocks[term + 1],
        node["sizes"] is not None,
    )
    start, stop = (span.start + read_whole(end) for end in node["rows"])
    require(span.start <= start < stop <= span.stop, "a piece is outside its term")
    rows, columns = slice(start, stop), node["columns"]
    copies, free = read_whole(node["copies"]), read_whole(node["free"])
    if block.plate:
        duals = file.array(node["plate"]["duals"], block.size, 3)
        plate = Ridged(block.plate.mesh, duals, file.array(node["plate"]["planes"], 3, None))
        require(rows == span and plate.free <= 3, "a plate's piece is partial")
        sizes = file.array(node["sizes"], block.size - 3)
        return Piece(term, rows, None, sizes, whole=True, plate=plate)
    stacked = penalized and copies == block.n_levels > 1 and rows == span and columns is not None
    require(stacked or (copies == 1 and not free), "a piece has other levels")
    plain = rows == span and block.level_size == 1 and columns is None
    grouped = term + 1 in design.places
    is_factor = stacked and free == block.level_size == 1 and block.factor is None
    whole = plain or is_factor or (stacked and block.level_size > 1)
    require(whole if grouped else not is_factor, "a group's piece is partial")
    if columns is not None:
        each = (copies,) * (stacked and file.raw(columns).ndim == 3)
        columns = file.array(columns, *each, (stop - start) // copies, None)
    level = None if node["level"] is None else read_index(node["level"], block.n_levels)
    constraints = file.array(node["constraints"], copies, free, None) if free else None
    whole = bool(node["whole"])
    piece = Piece(term, rows, columns, None, level, None, copies, free, constraints, whole)
    require(is_factor == (not piece.lambdas), "a piece has no function")
    if not penalized:
        return piece
    return piece._replace(sizes=file.array(node["sizes"], *(copies,) * stacked, piece.width))
