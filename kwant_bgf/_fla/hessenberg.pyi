import numpy as np

def reduce(
    matrices: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
