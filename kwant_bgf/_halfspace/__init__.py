"""A crystal cut in two, and what is derived from its half spaces.

At each momentum k along the surface, a `Crystal` is a chain of cells (`crystal.py`). A sweep gives
a stack of such chains, as a `LeadSolver`, to an `Observable` (`observable.py`). At the bare surface
the lead's solver has the answer itself, and for a longer range mostly that of the bulk as well.
Any other block of G is built from the self-energies of the two halves:

====================  =============================================================================
`points.py`           Which block is wanted, and the equations at each (k, E).
`green.py`            The two ways to it: a fast one, and one that is bounded.
`singular_points.py`  Takes each point through them, and judges those that stay in doubt.
====================  =============================================================================

`zone.py` averages a density over k, and `complex_bands.py` gives the retarded roots.
`bound_states.py` finds the levels at one k. `invariants.py` counts how they cross the gap of a
`gapped_line.py`, from the flow of the `wannier_centres.py`.
"""
