"""The errors and warnings that velflow raises on purpose."""


class VelflowError(Exception):
    """Base of every error that velflow raises. Its message names the cause and the remedy."""


class InputError(VelflowError, ValueError):
    """A file, dataset or parameter is unfit: trying again unchanged cannot help."""


class RunError(VelflowError):
    """The input was fit but the run failed: the same command may succeed later."""


class VelflowWarning(UserWarning):
    """The result is as asked for, but probably not as wanted."""
