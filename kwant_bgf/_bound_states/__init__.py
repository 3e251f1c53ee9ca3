"""Exact bound states of a finite region with semi-infinite leads, for half spaces and devices.

A grid of energies can miss a level. A count cannot. So the region and its gapped leads are written
as one Hermitian matrix T(E) without poles, whose number of negative eigenvalues rises by one at
each level.

=============  ====================================================================================
`closure.py`   Finds a lead's gaps, and turns its decaying solutions into a boundary condition.
`problem.py`   Builds T(E), counts the levels below E, and linearises about E.
`spectrum.py`  The linear algebra for that: the inertia of T, and its eigenvalues near zero.
`search.py`    Isolates the levels by counting, and reaches each by Newton's method.
`system.py`    Goes through a window of energies, and turns the null vectors of T into states.
`embedded.py`  Narrows down where a band with closed channels may hold a level.
`walls.py`     The way in. It lowers the hard walls of the leads, and refuses what it cannot.
=============  ====================================================================================
"""
