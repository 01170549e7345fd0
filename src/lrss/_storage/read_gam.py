"""A header as a `GAM`. Every shape is checked here, for the core trusts them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from .._bases.bsplines import BSplines
from .._data.axis import NUMBERS
from .._errors import NoiseWarning, RankWarning
from .._gam.blocks import Block
from .._gam.design import Design, Predictor
from .._gam.eigen import Eigenbasis, Piece
from .._gam.fitting import family_of
from .._gam.intake import Bound
from .._gam.layout import MOST_CELLS, MOST_COLUMNS, margin_variables
from .._gam.margins import Margin, Patches, Representers, Splines
from .._gam.schema import Schema, Variable
from .._gam.settings import Settings
from .._gam.specs import Categorical, Interaction, Linear, Random, Term
from .._gam.state import Posterior, State, Statistics, TermFit
from .._gam.uneven import Ranks, Variances
from .._space import spanning
from ..kernels import Kernel
from ..kernels import _contract as contract
from .archive import Reader, require
from .labels import read_label, read_labels
from .read_shared import (
    read_arguments,
    read_axis,
    read_basis,
    read_kernel,
    read_number,
    read_partition,
    read_stated,
    read_whole,
)

_WARNINGS = {kind.__name__: kind for kind in (UserWarning, RankWarning, NoiseWarning)}


def read_gam(file: Reader) -> tuple[dict[str, Any], State]:
    """The constructor's arguments, and the fitted state."""
    node = file.header
    settings, labels = (
        Settings.of(**read_arguments(file, node["fitted_with"])),
        _labels(node["labels"]),
    )
    variables = tuple(_variable(each, len(labels)) for each in node["variables"])
    schema = Schema(labels, labels if node["named"] else None, variables)
    terms, predictor = _predictor(file, node["mean"], schema)
    noise_terms, variances = list[Bound](), None
    if node["variance"] is not None:
        noise_terms, logs = _predictor(file, node["variance"], schema)
        used = {key for bound in noise_terms for key in bound.uses}
        warps = {
            _index(key, len(variables)): Ranks(*file.array(pair, 2, None))
            for key, pair in node["warps"]
        }
        require(
            all(
                key in used and variables[key].axis and len(ranks.values)
                for key, ranks in warps.items()
            ),
            "a rank is of no variable",
        )
        variances = Variances(logs, warps)
    fits = [
        TermFit(
            read_number(fit["df"]),
            read_number(fit["p_value"]),
            file.array(fit["places"], None, len(bound.variables)),
        )
        for bound, fit in zip(terms, node["term_fits"], strict=True)
    ]
    figures = {
        name: float(file.array(node["statistics"][name], finite=False))
        for name in Statistics._fields
    }
    require(
        figures["rows"] > 1 and figures["weight"] > 0 and figures["scale"] >= 0,
        "a count is out of range",
    )
    statistics = Statistics(**figures)._replace(rows=int(figures["rows"]))  # type: ignore[arg-type]
    family = family_of(settings)
    stored = {
        f.name: node["family"][f.name]
        for f in fields(family)
        if getattr(family, f.name) is not None
    }
    family = replace(
        family,
        **{
            name: value if isinstance(value, bool) else read_number(value)
            for name, value in stored.items()
        },
    )
    time, group = (None if key is None else _index(key, len(variables)) for key in node["order"])
    outcomes = _labels(node["outcomes"])
    require(len(outcomes) in (0, 2), "y has not two labels")
    state = State(
        settings,
        schema,
        outcomes,
        read_label(node["response"]),
        terms,
        fits,
        family,
        predictor,
        _posterior(file, node, predictor.design),
        statistics,
        variances,
        noise_terms,
        (time, group),
        [(str(message), _WARNINGS[kind]) for message, kind in node["advice"]],
    )
    return read_arguments(file, node["arguments"]), state


def _labels(node: Any) -> tuple[Any, ...]:
    labels = read_labels(node)
    assert labels is not None
    return labels


def _index(value: Any, count: int) -> int:
    require(0 <= read_whole(value) < count, "an index is out of range")
    return value


def _variable(node: Any, columns: int) -> Variable:
    axis = None if node["axis"] is None else read_axis(node["axis"])
    levels = _labels(node["levels"])
    require(
        len(set(levels)) == len(levels) and (axis is not None or levels),
        "its levels repeat, or are missing",
    )
    return Variable(_index(node["column"], columns), axis, levels, bool(node["open"]))


def _predictor(file: Reader, node: Any, schema: Schema) -> tuple[list[Bound], Predictor]:
    pairs = [_term(file, each, schema) for each in node["terms"]]
    terms, blocks, eliminated = (
        [pair[0] for pair in pairs],
        [Block(), *(pair[1] for pair in pairs)],
        node["eliminated"],
    )
    if eliminated is not None:
        require(
            isinstance(terms[_index(read_whole(eliminated) - 1, len(terms))].term, Random),
            "it eliminates no Random",
        )
    design = Design(blocks, eliminated)
    require(design.columns <= 4 * MOST_COLUMNS, "it has too many columns")
    return terms, Predictor(
        design, file.array(node["beta"], design.length), read_number(node["shift"])
    )


def _term(file: Reader, node: Any, schema: Schema) -> tuple[Bound, Block]:
    term, variables = read_stated(file, node["term"]), schema.variables
    keys = tuple(_index(key, len(variables)) for key in node["variables"])
    by = None if node["by"] is None else _index(node["by"], len(variables))
    bound = Bound(term, keys, tuple(read_kernel(file, kernel) for kernel in node["kernels"]), by)
    is_factor = isinstance(term, Categorical | Random)
    require(isinstance(term, Term) and len(keys) == len(term.columns), "a term has other columns")
    require(
        all((variables[key].axis is None) == is_factor for key in keys),
        "a term has the wrong kind of column",
    )
    wanted = 0 if is_factor or isinstance(term, Linear) else 1 + isinstance(term, Interaction)
    require(
        len(bound.kernels) == wanted and (by is None or wanted == 1), "a term has other kernels"
    )
    groups = zip(margin_variables(bound), bound.kernels, node["margins"], strict=True)
    margins = tuple(_margin(file, *group) for group in groups)
    other = keys[0] if not margins else by
    if other is not None and variables[other].axis is None:
        variable = variables[other]
        require(variable.open == isinstance(term, Random), "an unseen level has no column")
        return bound, Block(margins, other, len(variable.levels) + variable.open)
    return bound, Block(
        margins, None, 1, other, read_number(node["origin"]), read_number(node["scale"])
    )


def _margin(file: Reader, keys: tuple[int, ...], kernel: Kernel, node: Any) -> Margin:
    require(contract.dimension(kernel) in (None, len(keys)), "a kernel has another dimension")
    lower, upper = file.array(node["domain"], 2, len(keys))
    placement = contract.place(kernel, NUMBERS, spanning(lower, upper, "domain"))
    space = placement.space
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


def _posterior(file: Reader, header: Any, design: Design) -> Posterior:
    node = header["posterior"]
    fixed, penalized = (
        [_piece(file, each, design, kind == "penalized") for each in header[kind]]
        for kind in ("fixed", "penalized")
    )
    basis, ranks = (
        Eigenbasis(fixed, penalized),
        np.array([read_whole(rank) for rank in node["ranks"]], np.intp),
    )
    for piece, rank in zip(penalized, ranks, strict=True):
        require(
            0 < rank <= piece.width and (piece.columns is not None or rank == piece.width),
            "a rank is out of range",
        )
    for k, block in enumerate(design.blocks):
        count = sum(piece.term + 1 == k for piece in penalized)
        require(len(block.margins) != 1 or count == block.n_levels, "a curve has no lambda")
    levels = design.length - design.width
    require(
        not levels or penalized[-1].term + 1 == design.eliminated,
        "its eliminated factor is not last",
    )
    size, mu = basis.null_size + int(ranks.sum()) - levels, file.array(node["mu"], len(penalized))
    scale = read_number(node["scale"])
    require((mu > 0).all() and scale >= 0 and basis.null_size, "a variance is negative")
    return Posterior(
        basis,
        ranks,
        mu,
        file.array(node["fixed"], basis.null_size),
        file.array(node["covariance"], size, size),
        file.array(node["spill"], levels, size),
        file.array(node["level_variances"], levels),
        scale,
    )


def _piece(file: Reader, node: Any, design: Design, penalized: bool) -> Piece:
    term, rows = (
        _index(read_whole(node["term"]) + 1, len(design.blocks)) - 1,
        slice(*map(read_whole, node["rows"])),
    )
    span = design.spans[term + 1]
    require(
        span.start <= rows.start < rows.stop <= span.stop and rows.step is None,
        "a piece is outside its term",
    )
    columns = (
        None
        if node["columns"] is None
        else file.array(node["columns"], rows.stop - rows.start, None)
    )
    piece = Piece(
        term, rows, columns, None, None if node["level"] is None else read_whole(node["level"])
    )
    return piece._replace(sizes=file.array(node["sizes"], piece.width)) if penalized else piece
