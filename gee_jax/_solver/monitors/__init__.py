"""Monitors watch the steps of a solve. Each may shorten a step, end a run or name a failure.

`protocol.py` says what a monitor is, and `group.py` runs several as one. The other modules hold the
monitors, each with its state and its constants. `Plan.monitors` lists those of a solve.
"""
