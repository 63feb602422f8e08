"""How the solver runs. Only this package knows of platforms, tiles, fences and threads."""
