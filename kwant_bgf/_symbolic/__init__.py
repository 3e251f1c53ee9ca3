"""The method on SymPy's expressions. Only `closed_form` imports it, since SymPy is optional.

`determinant.py` runs the recurrence, `radicals.py` solves for the retarded roots, and `boundary.py`
writes the self-energy and g in terms of them. Which root is retarded depends on the symbols'
values: the functions in `functions.py` wait for these, and `branches.py` then decides.
"""
