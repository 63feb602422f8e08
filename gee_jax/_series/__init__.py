"""B-series and linear stability on plain arrays: the theory that all the rest shares."""
