"""The nodes of a GAM's terms, blocks and pieces. Shapes are checked, as the core trusts them."""

from typing import Any

import numpy as np

from .._bases.bsplines import BSplines
from .._data.axis import NUMBERS
from .._data.ties import MOST_TALLIED, Values
from .._gam.model.design import Design, Predictor
from .._gam.model.state import Smoothing
from .._gam.rows.schema import Schema
from .._gam.solve.eigenbasis import Eigenbasis
from .._gam.solve.layout import MOST_COLUMNS, MOST_ENTRIES
from .._gam.terms import kind_of
from .._gam.terms.base import Bound
from .._gam.terms.blocks import Block
from .._gam.terms.margins import MOST_CELLS, Margin, Patches, Plate, Representers, Splines
from .._gam.terms.nugget import BoundNugget
from .._gam.terms.pieces import Piece
from .._gam.terms.ridged import Ridged
from .._space import spanning
from ..kernels import Kernel
from ..kernels import _contract as contract
from .archive import Reader, require
from .format_2 import active_coefficients
from .read_shared import (
    read_basis,
    read_increasing,
    read_kernel,
    read_mesh,
    read_number,
    read_partition,
    read_stated,
    read_whole,
)


def read_index(value: Any, count: int) -> int:
    require(0 <= read_whole(value) < count, "an index is out of range")
    return value


def read_predictor(file: Reader, node: Any, schema: Schema) -> tuple[list[Bound], Predictor]:
    terms, blocks = list[Bound](), [Block()]
    for each in node["terms"]:
        bound, block = (
            _nugget(file, each, schema, terms) if "nugget_of" in each else _term(file, each, schema)
        )
        require(
            bound.parent is not None or not terms or terms[-1].parent is None,
            "a nugget is not last",
        )
        terms.append(bound)
        blocks.append(block)
    groups = [
        [1 + read_index(read_whole(k) - 1, len(terms)) for k in each] for each in node["groups"]
    ]
    members = [k for group in groups for k in group]
    require(all(groups) and len(set(members)) == len(members), "a term is in two groups")
    for group in groups:
        first = blocks[group[0]]
        same = all(
            (blocks[k].levels, blocks[k].n_levels) == (first.levels, first.n_levels) for k in group
        )
        narrow = group is groups[-1] or (len(group) == first.level_size == 1)
        local = all(len(blocks[k].margins) < 2 and not blocks[k].is_dense for k in group)
        one_kind = all((blocks[k].values is None) for k in group) or len(group) == 1
        grouped = len(group) == 1 if first.plate else first.levels is not None
        require(grouped and same and narrow and local and one_kind, "a group's terms differ")
    plates = [k for k, block in enumerate(blocks) if block.plate]
    alone = all(blocks[k].levels is None and len(blocks[k].margins) == 1 for k in plates)
    require(not plates or (alone and [plates] == groups[-1:]), "a plate is not the last group")
    design = Design(blocks, groups)
    depth = sum(group.depth for group in design.groups if not group.inner)
    fits = design.length * (design.width + depth) <= 16 * MOST_ENTRIES
    require(design.columns <= 4 * MOST_COLUMNS and fits, "it has too many columns")
    return terms, Predictor(
        design, file.array(node["beta"], design.length), read_number(node["shift"])
    )


def _nugget(file: Reader, node: Any, schema: Schema, terms: list[Bound]) -> tuple[Bound, Block]:
    trend, points = (
        read_index(node["nugget_of"], len(terms)),
        read_increasing(file, node["values"], 2),
    )
    once = terms[trend].parent is None and all(bound.parent != trend for bound in terms)
    require(len(points) <= MOST_TALLIED and once and terms[trend].kernels, "a nugget has no curve")
    bound = BoundNugget(terms[trend].term, terms[trend].uses, trend=trend, values=Values(points))
    require(bound.suits(schema), "a nugget has the wrong kind of column")
    return bound, bound.block(schema, (), 0.0, 1.0)


def _term(file: Reader, node: Any, schema: Schema) -> tuple[Bound, Block]:
    term, variables = read_stated(file, node["term"]), schema.variables
    keys = tuple(read_index(key, len(variables)) for key in node["variables"])
    by, kind = None if node["by"] is None else read_index(node["by"], len(variables)), kind_of(term)
    require(kind and keys, "a term is unknown")
    bound = kind(term, keys, tuple(read_kernel(file, kernel) for kernel in node["kernels"]), by)  # type: ignore[misc]
    in_margins = [key for group in bound.margin_variables for key in group]
    require(
        bound.suits(schema) and all(variables[key].axis for key in in_margins),
        "a term has other columns",
    )
    groups = zip(bound.margin_variables, bound.kernels, node["margins"], strict=True)
    margins = tuple(_margin(file, *group) for group in groups)
    block = bound.block(schema, margins, read_number(node["origin"]), read_number(node["scale"]))
    require(
        block.levels is None or bound.shrunk or not variables[block.levels].open,
        "an unseen level has no column",
    )
    limits = {
        in_margins[in_margins.index(key)]: file.array(ends, 2) for key, ends in node["limits"]
    }
    return bound, block._replace(limits=limits)


def _margin(file: Reader, keys: tuple[int, ...], kernel: Kernel, node: Any) -> Margin:
    require(contract.dimension(kernel) in (None, len(keys)), "a kernel has another dimension")
    lower, upper = file.array(node["domain"], 2, len(keys))
    placement = contract.place(kernel, NUMBERS, spanning(lower, upper, "domain"))
    space = placement.space
    if "mesh" in node:
        require(space.planar and len(keys) == 2, "a mesh is not in the plane")
        return Plate(keys, placement, read_mesh(file, node["mesh"]))
    if "cells" in node:
        across, along = map(read_whole, node["cells"])
        fits = min(across, along) > 0 and across * along <= MOST_CELLS
        require(space.planar and fits, "a surface's cells are out of range")
        return Patches.of(keys, placement, (across, along))
    if not space.piece_order:
        return Representers(
            keys, placement, read_basis(file, node["basis"], space), bool(node["exact"])
        )
    splines = BSplines(read_partition(file, node["partition"]), space.piece_order, space.periodic)
    return Splines(keys, placement, splines, bool(node["exact"]))


def read_smoothing(
    file: Reader, header: Any, terms: list[Bound], predictor: Predictor
) -> Smoothing:
    node, design = header["smoothing"], predictor.design
    fixed, penalized = (
        [_piece(file, each, design, kind == "penalized") for each in header[kind]]
        for kind in ("fixed", "penalized")
    )
    basis, ranks = (
        Eigenbasis(fixed, penalized),
        np.array([read_whole(r) for r in node["ranks"]], np.intp),
    )
    for piece, rank in zip(penalized, ranks, strict=True):
        fits = 0 < rank <= piece.width and (
            rank == piece.width or not (piece.columns is None or piece.is_implicit)
        )
        require(fits, "a rank is out of range")
    places = [design.places.get(piece.term + 1, (-1,))[0] for piece in fixed + penalized]
    in_order = places == sorted(places) and set(places) == set(range(-1, len(design.groups)))
    require(fixed and in_order and places[len(fixed) - 1] < 0, "its groups are out of order")
    for k, (bound, block) in enumerate(zip(terms, design.blocks[1:], strict=True)):
        count = sum(piece.lambdas for piece in penalized if piece.term == k)
        one_each = len(block.margins) != 1 or count == block.n_levels
        require(count if bound.shrunk else one_each, "a term lacks a lambda")
    mu = file.array(node["mu"], sum(piece.lambdas for piece in penalized))
    require((mu > 0).all(), "a variance is negative")
    if "coefficients" not in node:
        return Smoothing(
            basis,
            ranks,
            mu,
            active_coefficients(
                basis, ranks, predictor, file.array(node["fixed"], basis.fixed_size)
            ),
        )
    return Smoothing(
        basis, ranks, mu, file.array(node["coefficients"], basis.active(ranks)[-1][2].stop)
    )


def _piece(file: Reader, node: Any, design: Design, penalized: bool) -> Piece:
    term = read_index(read_whole(node["term"]) + 1, len(design.blocks)) - 1
    rows, span, block = (
        slice(*map(read_whole, node["rows"])),
        design.spans[term + 1],
        design.blocks[term + 1],
    )
    require(
        span.start <= rows.start < rows.stop <= span.stop and rows.step is None,
        "a piece is outside its term",
    )
    copies, free, columns = read_whole(node["copies"]), read_whole(node["free"]), node["columns"]
    if block.plate:
        duals, planes = (
            file.array(columns["duals"], block.size, 3),
            file.array(columns["planes"], 3, free),
        )
        require(penalized and rows == span and free <= 3, "a plate's piece is partial")
        ridged, sizes = (
            Ridged(block.plate.mesh, duals, planes),
            file.array(node["sizes"], block.size - 3),
        )
        none = np.zeros((1, free, 0))
        return Piece(term, rows, ridged, sizes, free=free, constraints=none, whole=True)
    stacked = penalized and copies == block.n_levels > 1 and rows == span and columns is not None
    require(stacked or (copies == 1 and not free), "a piece has other levels")
    require(
        term + 1 not in design.places or stacked or (rows == span and block.level_size == 1),
        "a group's piece is partial",
    )
    if columns is not None:
        each = (copies,) * (stacked and file.raw(columns).ndim == 3)
        columns = file.array(columns, *each, (rows.stop - rows.start) // copies, None)
    level = None if node["level"] is None else read_index(node["level"], block.n_levels)
    constraints = file.array(node["constraints"], copies, free, None) if free else None
    piece = Piece(
        term, rows, columns, None, level, None, copies, free, constraints, bool(node["whole"])
    )
    if not penalized:
        return piece
    return piece._replace(sizes=file.array(node["sizes"], *(copies,) * stacked, piece.width))
