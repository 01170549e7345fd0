"""The nodes of a GAM's terms. Shapes are checked, as the core trusts them."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._bases.bsplines import BSplines
from .._data.axis import NUMBERS
from .._data.ties import MOST_TALLIED, Values
from .._gam.model.design import Predictor, predictor_of
from .._gam.model.variances import Ranks
from .._gam.rows.schema import Schema
from .._gam.terms import kind_of
from .._gam.terms.base import Bound, Coding
from .._gam.terms.blocks import Block
from .._gam.terms.ends import Ends
from .._gam.terms.gap import BoundGap
from .._gam.terms.hidden import BoundIntercept
from .._gam.terms.margins import MOST_CELLS, Margin, Patches, Plate, Representers, Splines
from .._gam.terms.nugget import BoundNugget
from .._space import spanning
from ..kernels import Kernel
from ..kernels import _contract as contract
from .archive import Reader, require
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


def read_terms(file: Reader, node: Any, schema: Schema) -> tuple[list[Bound], list[Block]]:
    """And their blocks, after the intercept's."""
    terms, blocks = list[Bound](), [Block()]
    for each in node["terms"]:
        if "intercept_of" in each:
            bound: Bound = BoundIntercept.for_predictor(read_whole(each["intercept_of"]))
            block = Block()
        elif "gaps_of" in each:
            index = read_index(each["gaps_of"], len(terms))
            bound = BoundGap.beside(index, terms[index])
            block = bound.block(schema, (), 0.0, 1.0)
        elif "nugget_of" in each:
            bound, block = _nugget(file, each, schema, terms)
        else:
            bound, block = _term(file, each, schema)
            if each.get("companion_of") is not None:
                first = terms[index := read_index(each["companion_of"], len(terms))]
                require(first.slopes and first.term == bound.term, "a slope has no intercept")
                bound = replace(first.companions(index)[0], mix=bound.mix)
        require(
            bound.owner is not None
            or bound.hidden
            or not terms
            or (terms[-1].owner is None and not terms[-1].hidden),
            "a nugget is not last",
        )
        terms.append(bound)
        blocks.append(block._replace(predictor=bound.predictor))
    for k, bound in enumerate(terms):
        count = sum(each.owner == k and bool(each.slopes) for each in terms if bound.slopes)
        require(bound.owner is not None or count == len(bound.slopes), "a slope is missing")
    later = [bound.predictor for bound in terms if not bound.uses]
    known = all(0 <= bound.predictor <= len(later) for bound in terms)
    require(known and later == list(range(1, len(later) + 1)), "a predictor lacks its intercept")
    return terms, blocks


def read_predictor(
    file: Reader, node: Any, schema: Schema, grouped: Any = ()
) -> tuple[list[Bound], Predictor]:
    """`grouped` lists the terms of each group, which only the errors need."""
    terms, blocks = read_terms(file, node, schema)
    groups = [[1 + read_index(k, len(terms)) for k in each] for each in grouped]
    members = [k for group in groups for k in group]
    require(all(groups) and len(set(members)) == len(members), "a term is in two groups")
    for group in groups:
        first = blocks[group[0]]
        same = all(
            (blocks[k].levels, blocks[k].n_levels) == (first.levels, first.n_levels) for k in group
        )
        narrow = group is groups[-1] or (len(group) == first.level_size == 1)
        local = all(len(blocks[k].margins) < 2 and not blocks[k].is_dense for k in group)
        one_kind = len({blocks[k].values is None for k in group}) == 1
        one_kind &= len(group) == 1 or all(blocks[k].pools is None for k in group)
        grouped = len(group) == 1 if first.plate else first.levels is not None
        require(grouped and same and narrow and local and one_kind, "a group's terms differ")
    alone = all(block.levels is None and len(block.margins) == 1 for block in blocks if block.plate)
    require(alone, "a plate has levels")
    pairs = zip(node["terms"], blocks[1:], strict=True)
    each = [file.array(term["coefficients"], block.size) for term, block in pairs]
    intercept = np.array([read_number(node["intercept"])])
    return terms, predictor_of(blocks, [intercept, *each], read_number(node["shift"]), groups)


def _nugget(file: Reader, node: Any, schema: Schema, terms: list[Bound]) -> tuple[Bound, Block]:
    trend, points = (
        read_index(node["nugget_of"], len(terms)),
        read_increasing(file, node["values"], 2),
    )
    once = terms[trend].parent is None and all(bound.parent != trend for bound in terms)
    require(len(points) <= MOST_TALLIED and once and terms[trend].kernels, "a nugget has no curve")
    bound = BoundNugget.on(trend, terms[trend], Values(points))
    require(bound.suits(schema), "a nugget has the wrong kind of column")
    block = bound.block(schema, (), 0.0, 1.0)
    if node.get("pools") is None:
        return bound, block
    pools = file.array(node["pools"], block.size, dtype=np.intc)
    require(((pools >= 0) & (pools < block.size)).all(), "a pool is out of range")
    return bound, block._replace(pools=pools)


def _term(file: Reader, node: Any, schema: Schema) -> tuple[Bound, Block]:
    term, variables = read_stated(file, node["term"]), schema.variables
    keys = tuple(read_index(key, len(variables)) for key in node["variables"])
    by, kind = None if node["by"] is None else read_index(node["by"], len(variables)), kind_of(term)
    require(kind and keys, "a term is unknown")
    bound = kind(term, keys, tuple(read_kernel(file, kernel) for kernel in node["kernels"]), by)  # type: ignore[misc]
    widths = tuple(file.array(each["domain"], 2, None).shape[1] for each in node["margins"])
    bound = replace(
        bound.with_widths(widths), select=bool(node.get("select")), found=bool(node.get("found"))
    )
    *flags, ranks = Coding(**node.get("coding", {}))
    bound = replace(bound, coding=Coding._make([*map(bool, flags), tuple(ranks)]))
    slopes = tuple(read_index(key, len(variables)) for key in node.get("slopes", ()))
    bound = replace(bound, slopes=slopes, mix=tuple(map(read_number, node.get("mix", ()))))
    in_margins = [key for group in bound.margin_variables for key in group]
    require(
        bound.suits(schema) and all(variables[key].axis for key in in_margins),
        "a term has other columns",
    )
    groups = zip(bound.margin_variables, bound.kernels, node["margins"], strict=True)
    margins = tuple(_margin(file, *group) for group in groups)
    block = bound.block(schema, margins, read_number(node["origin"]), read_number(node["scale"]))
    require(
        block.levels is None or bound.allows_unseen(schema) or not variables[block.levels].open,
        "an unseen level has no column",
    )
    held = [
        {"variable": key, "data": file.array(pair, 2)[None], "near": np.zeros(1), "widens": False}
        for key, pair in node.get("limits", ())  # before version 5
    ]
    ends = tuple(_ends(file, each, block) for each in node.get("ends", held))
    require(len({len(each.data) for each in ends}) < 2, "a term's ends differ in their levels")
    warp = Ranks(*file.array(node["warp"], 2, None)) if node.get("warp") else None
    require(
        not warp or (len(margins) == len(keys) == 1 and len(warp.values)), "a rank is of no curve"
    )
    block = block._replace(ends=ends, unknown=read_number(node.get("unknown", 0)), warp=warp)
    predictor, hidden = read_whole(node.get("predictor", 0)), block if node.get("hidden") else None
    return replace(bound, predictor=predictor, hidden=hidden), block


def _ends(file: Reader, node: Any, block: Block) -> Ends:
    key, data = read_whole(node["variable"]), file.array(node["data"], None, 2)
    (margin,) = (margin for margin in block.margins if key in margin.variables)
    near, slope = file.array(node["near"], len(data), finite=False), node.get("slope")
    sound = (near >= 0).all() and (data[:, 0] < data[:, 1]).all()
    require(sound and len(data) in (1, block.n_levels), "a term's ends are out of order")
    slope = None if slope is None else file.array(slope, len(data), margin.size)
    by = block.levels if len(data) > 1 else None
    return Ends(key, data, near, slope, by, bool(node["widens"]))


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
