"""Groups of neighbouring rows, by their residuals' energy: whether it is even, and a sample."""

import numpy as np

from ..._types import Floats, Indices


def evenly_noisy(energy: Floats, counts: Floats) -> bool:
    """The likelihood-ratio test that all the groups have one variance."""
    energy, counts = energy[counts > 0], counts[counts > 0]
    ratio = np.maximum(energy / counts * (counts.sum() / max(energy.sum(), 1e-300)), 1e-3)
    mean = np.sum(1 + 1 / (3 * counts))
    return bool(np.sum(counts * (ratio - 1 - np.log(ratio))) < mean + 3.5 * np.sqrt(2 * mean))


def stratify(energy: Floats, counts: Floats, rows: int) -> list[tuple[Indices, float]]:
    """Sampled groups, and how many each stands for. Those with more energy or rows are likelier.

    The sample holds a few times `rows` rows.
    """
    filled = np.flatnonzero(counts)
    size = max(6, rows * len(filled) / counts.sum())
    share = energy[filled] / energy.sum() + counts[filled] / counts.sum() + 1 / len(filled)
    level = np.maximum(np.floor(-np.log2(size * share)), 0).astype(np.intp)
    strata = []
    for k in np.unique(level):
        members = filled[level == k]
        count = -(-len(members) // 2**k)
        chosen = members[((np.arange(count) + 0.5) * len(members) / count).astype(np.intp)]
        strata.append((chosen, len(members) / count))
    return strata
