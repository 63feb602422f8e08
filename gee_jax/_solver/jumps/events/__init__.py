"""Events: the times at which a function of the solution crosses zero.

After each step, `search.py` brackets the first crossing on the step's interpolant, and `roots.py`
bisects the bracket. `location.py` makes the root differentiable and estimates its error.
`crossings.py` restarts the solve from there, unless the event ends it. `ties.py` finds the other
functions that cross at the same instant.
"""
