"""The monitor of `GlobalTol`, which looks for errors that neither the outputs nor ε show.

They have three sources: rounding (`noise.py`), growth from below `atol` (`seeds.py`), and events
that y nearly meets (`grazing.py`). `monitor.py` follows all three along a run.
"""
