"""A finite region with leads, on arrays: its scattering matrix, Green's function and equilibrium.

Everything comes from the linear system (E - H - sum Sigma) x = source, and one solver serves all of
it: sparse Gaussian elimination from the interior outwards (`elimination.py`). The leads enter last,
each as one dense block on its interface (`contacts.py`). Which further rows and columns those
blocks have decides what comes out.

`batch.py` holds the device at some sets of parameters, and the loop that every quantity goes
through: all the points together, and then each doubtful one again with care. `transport.py` does
that for S, `states.py` for the scattering states, and `resolvent.py` for G. `swept.py` keeps the S
of a whole sweep, and turns it to the leads' modes. `equilibrium.py` sums G over imaginary
frequencies. `bound_states.py` hands the device to `_bound_states`. `relations.py` finds the leads
that can share their work.
"""
