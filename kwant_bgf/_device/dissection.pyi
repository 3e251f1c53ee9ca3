from numpy.typing import NDArray

def dissect(
    starts: NDArray, neighbours: NDArray, kept: NDArray, leaf: int
) -> tuple[NDArray, NDArray, NDArray, NDArray, NDArray]: ...
