"""Methods as data: the tableau, its file, the catalogue and the weights derived from it."""
