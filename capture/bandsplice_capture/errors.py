"""Failures whose message is meant for the user."""


class BandspliceError(Exception):
    """The command line prints the message, with no traceback, and exits non-zero."""


class InputError(BandspliceError, ValueError):
    """A file, option or array that cannot be used. The message names the cause."""


class RecordError(InputError):
    """Bytes that are not a sound record of the card named."""
