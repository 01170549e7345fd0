from .._bases.chain import Chain
from .._types import Floats

LANES: int
SWEEP: int

def run(chain: Chain, lams: Floats, out: Floats, records: Floats | None = ...) -> None: ...
