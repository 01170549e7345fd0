"""The posterior covariance, at unit scale, in the local columns that rows are formed in."""

import numpy as np

from ..._threads import in_shares
from ..._types import Floats, Indices
from ..model.design import Design, Group, Matrix
from .eigenbasis import Eigenbasis
from .factors import Approximate, Exact, Posterior
from .selection import Fit
from .sparse_levels import SparseElimination


def local_covariance(
    basis: Eigenbasis, ranks: Indices, design: Design, covariance: Posterior
) -> Matrix:
    out, dense = design.zeros(), covariance.dense
    p = len(dense) - (design.groups[-1].linked if design.groups else 0)
    half = basis.expand(dense[:p], ranks, design.width).T  # [dense column, local column of the top]
    out.table[: design.width] = basis.expand(half[:p], ranks, design.width)
    if not design.groups:
        return out
    *others, last = design.groups
    for group in others:
        rows = slice(p + group.linked, p + group.linked + group.n_levels)
        out.table[group.span] = half[rows]
        group.links(out.links)[:] = dense[rows, p : rows.start]
        group.own(out.own)[:, 0, 0] = dense.diagonal()[rows]
    links, edge = last.links(out.links), 0
    for piece, _, span in basis.members(last, ranks):
        depth = last.depth if last.inner else (span.stop - span.start) // last.n_levels
        spill = covariance.spill[:, edge : edge + depth].reshape(-1, len(dense))
        rows = slice(piece.rows.start - last.span.start, piece.rows.stop - last.span.start)
        piece = piece._replace(columns=None) if last.inner else piece  # its spill is local already
        if piece.columns is None:  # in place, as this may be most of the memory
            _multiply(spill, -half, out.table[piece.rows])
        else:  # a term's pieces share its rows
            out.table[piece.rows] -= piece.unturn(spill @ half)
        if last.linked:
            links[rows] -= piece.unturn(spill @ dense[:, p:])
        edge += depth
    _set_own(out, basis, ranks, design, last, covariance.of_levels())
    return out


def _multiply(a: Floats, b: Floats, out: Floats) -> None:
    in_shares(lambda rows: np.matmul(a[rows], b, out=out[rows]), len(a), len(a) * b.size)


def _set_own(
    out: Matrix, basis: Eigenbasis, ranks: Indices, design: Design, group: Group, own: Floats
) -> None:
    turn = basis.level_turn(design, group, ranks)
    group.own(out.own)[:] = own if turn is None else turn @ own @ turn.swapaxes(1, 2)


def for_leverages(fit: Fit) -> Matrix:
    """If the factor is approximate, each block's own inverse stands in, as little rests on it."""
    factor, basis, ranks, design = fit.solution.factor, fit.basis, fit.ranks, fit.design
    if isinstance(factor, Exact):
        if not factor.last:
            return _of_top(fit, factor)
        if not isinstance(factor.last, SparseElimination):
            return local_covariance(basis, ranks, design, factor.posterior())
        out, (group,) = _of_top(fit, factor), design.groups
        tables = out.table[: design.width], out.table[group.span], group.own(out.own)
        factor.last.fill_covariance(*tables)
        return out
    assert isinstance(factor, Approximate)
    out = _of_top(fit, factor.top)
    for group, pair in zip(design.groups, factor.pairs, strict=True):
        assert pair.last
        _set_own(
            out, basis, ranks, design, group, pair.last.posterior(np.zeros((0, 0))).of_levels()
        )
    return out


def _of_top(fit: Fit, factor: Exact) -> Matrix:
    out, width = fit.design.zeros(links=False), fit.design.width
    out.table[:width] = fit.basis.turn(fit.ranks, width).to_square(factor.covariance)
    return out
