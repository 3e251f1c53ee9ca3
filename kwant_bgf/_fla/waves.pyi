import numpy as np

def normalised_waves(
    sigma: np.ndarray,
    waves: np.ndarray,
    frame: np.ndarray,
    frame_w: np.ndarray,
    ranks: np.ndarray,
    slowest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]: ...
