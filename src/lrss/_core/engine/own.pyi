from ..._types import Floats

class Own:
    count: int
    depth: int
    log_det: float
    root: Floats
    data: tuple[Floats, ...]
    def __init__(self, blocks: Floats) -> None: ...

class Band(Own):
    def __init__(self, gram: Floats, penalty: Floats, inner: int) -> None: ...
