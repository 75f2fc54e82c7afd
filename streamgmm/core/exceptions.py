"""The errors that a user can cause. Callers tell them apart by type, and never by wording.

Any other exception, an ordinary ``ValueError`` included, is a bug in the program.
"""


class InputError(ValueError):
    """The data, a file or an argument cannot be used. The message says why."""


class NoDataError(InputError):
    """The data, or one of its columns, has no usable value."""


class TooFewRowsError(InputError):
    """The data has too few distinct rows for the number of components."""


class LabelError(InputError):
    """A row's label is not the index of any component."""


class DataChangedError(InputError):
    """The data is not what an earlier pass read."""
