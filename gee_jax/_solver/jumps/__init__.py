"""Everything that interrupts the smooth course of a solution.

There are four kinds. An event occurs where a function of the solution crosses zero, and may reset
the state or end the solve. An impulse changes the state at a given time. A switch is a time at
which f takes another branch, and is found from f's program. A stop is such a time that the user
has listed.

`breakpoints.py` says where the next step must end at the latest, `landing.py` does what happens
there, and `ending.py` locates the event that ended a solve. Each kind has a module of its own.
"""
