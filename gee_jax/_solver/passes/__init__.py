"""Whether a pass is the answer, or the problem is solved again at a tighter tolerance."""
