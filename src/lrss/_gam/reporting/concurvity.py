"""How much of each term's effect the other terms could stand in for: 0 for none, 1 for all.

The effect, less its mean, is regressed on the others. Their random levels stay shrunk as they were
fitted. Their curves are freed to a few df, or one that happens to be straight could mimic nothing.
"""

import numpy as np

from ..._core.engine.reml import Solution
from ..._types import Floats
from ..solve.problem import solution_at, solved
from .significance import Tested, inverse_form

_FREED = 8  # functions of each curve


def concurvities(best: Solution, tested: Tested) -> Floats:
    """A curve's others leave out its nugget, which has no figure, and its own kin: the shared curve
    or slope, and those for each level of the same column, overlap by design."""
    rho, terms, gram = best.rho.copy(), tested.terms, best.problem.gram
    pieces = zip(tested.columns.penalized, gram.sizes, tested.columns.slots, strict=True)
    for piece, sizes, slot in pieces:
        if terms[piece.term].parent is not None:
            rho[slot] = best.problem.bounds.upper[slot]
        elif not terms[piece.term].shrunk and piece.copies == 1 and piece.supported:
            size = sizes[min(_FREED, piece.supported) - 1]
            rho[slot] = np.minimum(rho[slot], np.log(max(size, 1e-300)))
    intercepts = [-1, *(k for k, bound in enumerate(terms) if not bound.uses)]
    loose, found = solved(best.problem, rho), np.full(len(terms), np.nan)
    for k in (k for k, bound in enumerate(terms) if bound.owner is None and not bound.hidden):
        columns, b = tested.columns.columns_of((k,)), np.zeros(len(best.ridge))
        b[columns] = best.coefficients[columns] / max(
            abs(best.coefficients[columns]).max(initial=0), 1e-300
        )
        for j in tested.columns.columns_of((intercepts[terms[k].predictor],)):
            b[j] = -gram.times(b)[j] / gram.top[j, j]
        products = gram.times(b)
        curve = terms[k].variables if terms[k].kernels else None
        kin = {j for j, each in enumerate(terms) if each.kernels and each.variables == curve}
        kin |= {
            j
            for j, each in enumerate(terms)
            if each.shrunk and each.parent is None and set(terms[k].labels) < set(each.labels)
        }
        kin |= {j for j, each in enumerate(terms) if each.predictor != terms[k].predictor}
        columns = tested.columns.columns_of(tuple(sorted({k, *kin})))
        total, products[columns] = products @ b, 0
        found[k] = _explained(loose, columns, products) / total if total > 0 else 0.0
    return found.clip(0, 1)


def _explained(at: Solution, columns: np.ndarray, products: Floats) -> float:
    """products' (H without these columns)^-1 products"""
    if columns.max(initial=0) >= at.problem.columns.top.size:
        others = solution_at(at.problem.pinning(columns), at.rho)
        return (
            float(products @ others.factor.solve(products)) if np.isfinite(others.value) else np.inf
        )
    moves = at.factor.solve(products)
    own = inverse_form(at, columns, moves)
    return float(products @ moves) - (own if own < np.inf else 0.0)
