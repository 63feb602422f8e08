"""Tools of the manual: running its examples, generating its reference, and building its site."""
