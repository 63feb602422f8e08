"""Tables of cases, from the files in which users keep them."""
