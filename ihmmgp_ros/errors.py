"""Failures that a user can put right. Anything else is a bug, and keeps its traceback."""


class IhmmgpError(Exception):
    """A known failure. The message is one line that names the cause and what to do."""


class ModelFileError(IhmmgpError):
    """A model file cannot be read, written, or used with these parameters."""


class InputError(IhmmgpError, ValueError):
    """A file, message or array cannot be used as it is."""


class ParameterError(IhmmgpError, ValueError):
    """A parameter is unknown, or its value is not allowed."""
