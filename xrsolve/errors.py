"""The failures that a user is told about in one message, without a traceback, each with the command's exit status."""

RAISE_MEMORY = "raise --memory"  # a result whose warnings give this advice is never reused by another job


class XRError(Exception):
    """A calculation failed for a reason that the message names."""

    exit_status = 1


class InputError(XRError):
    """The deck, an option or a file cannot be used as given."""

    exit_status = 2


class LimitError(InputError):
    """The calculation is valid, but is past a limit of memory, cost or conditioning."""


class DamagedError(InputError):
    """A file exists, but is truncated, damaged or not a result of xrsolve."""


class StorageError(XRError):
    """A result could not be written."""


class Stopped(BaseException):
    """A signal asked for a clean stop. The exit status is 128 plus the signal's number, as in a shell.

    Like KeyboardInterrupt, this is not caught by `except Exception`.
    """

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.exit_status = 128 + signal_number
