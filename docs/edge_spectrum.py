"""Draw the README's picture: `python docs/edge_spectrum.py`."""

from pathlib import Path

import numpy as np

import kwant_bgf as bgf


def draw(path):
    edge = bgf.SemiInfinite(bgf.models.chern_insulator(), normal=(1, 0))
    left, _ = bgf.plot.edge_spectrum(edge, np.linspace(-3.3, 3.3, 441), eta=0.02)
    left.set_title("The edge of a semi-infinite Chern insulator")
    left.figure.set_size_inches(8.5, 3.8)
    left.figure.savefig(path, dpi=95)


if __name__ == "__main__":
    draw(Path(__file__).with_suffix(".png"))
