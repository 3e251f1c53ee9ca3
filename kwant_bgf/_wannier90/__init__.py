"""Wannier90's files -> a Builder.

A run has up to four files that matter. `files.py` finds and unpacks them, and `text.py` reads their
numbers. `hamiltonian.py` turns ``_hr.dat`` or ``_tb.dat`` into a list of matrix
elements (`elements.py`). `win.py` finds the lattice and the Wannier centres, and `wsvec.py` moves
each element to its shortest lattice vectors. `reader.py` joins these steps.

Each error names the file and the line, since a file may have millions.
"""
