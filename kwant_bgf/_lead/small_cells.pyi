import numpy as np

class HalfSpace:
    def __init__(self, m: int, size: int) -> None: ...
    def grow(
        self, blocks: np.ndarray, tolerance: float, most: int
    ) -> tuple[np.ndarray, np.ndarray]: ...
