"""The only code that imports kwant: its objects to arrays, and our results to its objects.

One evaluator serves every kind of system. `terms.py` reads a Builder, a finalized lead or a finite
system as a list of *terms*: its on-site values and hoppings. A finite system is the case without
periods. `values.py` calls the value functions of those terms in kwant's order. The loops over all
the terms are compiled (`reading.pyx`). A sweep is a `Grid` (`grid.py`) of values that have been
checked (`sweep_values.py`). `swept_calls.py` goes through it set by set, or by `vectorized.py`.

`leads.py` makes a chain of a lead's terms, with the `symmetries.py` that it declares, and
`modes.py` hands the results back to kwant. `systems.py` puts our leads into kwant's systems.

`hamiltonians.py` makes sparse matrices of a finite system's terms, and `devices.py` joins those
with its leads into batches. `sites.py` and `operators.py` read what is asked of a device, and
`results.py` gives the answers as kwant's solvers would, in the `basis.py` of kwant's own leads.

`internals.py` reads what kwant keeps private. Three other files rely on how kwant stores things:
`terms.py` on the order of a finalized system's sites, `leads.py` on copying a finalized lead's
attributes, and `results.py` on the private method `_transmission` of the results that it extends.
"""
