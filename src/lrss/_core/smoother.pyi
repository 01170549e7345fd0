from .._bases.chain import Chain
from .._types import Floats, Indices

def mean(
    chain: Chain, records: Floats, unshape: Floats, lam: float, pieces: Floats, ends: Floats
) -> None: ...
def whiten(
    chain: Chain,
    records: Floats,
    unshape: Floats,
    lam: float,
    roots: Floats,
    carries: Floats,
    last_root: Floats,
) -> None: ...
def variances(
    carries: Floats,
    owner: Indices,
    cell: Indices,
    loadings: Floats,
    steps: Floats,
    whole: Floats,
    out: Floats,
) -> None: ...
