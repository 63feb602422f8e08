"""The one way in which the kernel back end declines."""


class Unsupported(ValueError):
    """The kernel cannot serve this solve. The message names what is in the way."""
