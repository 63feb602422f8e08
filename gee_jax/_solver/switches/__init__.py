"""The branches that f takes by itself: where they are, and when they change."""
