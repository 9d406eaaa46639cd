"""The errors that the user can mend. Any other ValueError is a fault of ours, or of a library."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the cure. It is a ValueError."""


class JobTooLargeError(MemoryError, InputError):
    """A job was refused before it started, because it cannot fit in memory. It is an `InputError` too."""
