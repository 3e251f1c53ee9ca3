"""Exact bound states of a finite region with semi-infinite leads, for half spaces and devices.

Data flows through the modules in this order: ``bands`` finds the gaps, ``sectors`` splits a lead
into decoupled parts, ``closure`` turns a gapped part into a boundary condition without poles,
``pencil`` counts and linearises, ``search`` isolates the levels, and ``system`` joins these steps.
``linear`` holds the matrix tools, which devices use too.
"""
