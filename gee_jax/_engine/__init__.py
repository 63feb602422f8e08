"""The compiled solver. Trajectories run side by side as lanes, on the last axis of each array."""
