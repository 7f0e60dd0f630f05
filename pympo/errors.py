"""The errors that pympo raises on purpose. Each message names the cause and the remedy."""


class PympoError(Exception):
    """A failure that the command line reports as one line, without a traceback."""


class InputError(PympoError, ValueError):
    """An argument, a text or a file that pympo cannot use."""
