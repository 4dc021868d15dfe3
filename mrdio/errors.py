"""The error for input that a user can put right."""


class InputError(ValueError):
    """A file, stream or setting cannot be used. The message names the cause and the remedy."""
