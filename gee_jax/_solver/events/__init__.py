"""Events: finding where a function of the solution reaches zero."""
