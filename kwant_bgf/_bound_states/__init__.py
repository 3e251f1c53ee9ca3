"""Exact bound states of a finite region with semi-infinite leads, for half spaces and devices.

Data flows through the modules in this order: ``gaps`` finds those of each sector of a lead,
``closure`` turns the solutions that ``decay`` in one into a boundary condition without poles,
``problem`` counts levels by the ``inertia`` of a matrix, ``search`` isolates them, starting from
``estimates`` if they are many, and ``system`` joins these steps.
"""
