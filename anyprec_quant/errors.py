"""The errors that a user can cure. The command prints them as one line, with no traceback."""


class AnyprecError(ValueError):
    """Bad input or a failed run. The message names the cause and the cure."""


class UnknownArchitecture(AnyprecError):
    """transformers cannot build this model, or only by running the checkpoint's own code."""
