"""The errors and warnings that velflow raises on purpose, and phrases that they share.

Messages are written with the command line's flags. For a Python caller, `naming_keywords` respells
those as keywords.
"""

import functools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

#: The value of `statics` that applies the field statics in the headers.
FROM_HEADER = "header"
#: How the warning of field statics that nobody has applied begins.
UNAPPLIED_STATICS = "The static words (bytes 99-102) are filled"
#: What is said of those, wherever no other statics are found.
FIELD_STATICS_LEFT = (
    "The field statics, from the headers or the geometry files, are not applied: give "
    "`--statics header` to `analyze` or `condition`."
)

_caller: ContextVar[Literal["python", "command"] | None] = ContextVar("caller", default=None)
_collectors: ContextVar[tuple[list[str], ...]] = ContextVar("collectors", default=())
_heeded: ContextVar[tuple[str, ...]] = ContextVar("heeded", default=())
# What stands in backticks is a whole command, or a name already.
_FLAG = re.compile(r"`[^`\n]*`|(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)")
_NAMED_ITEMS = 3


class VelflowError(Exception):
    """Base of every error that velflow raises. Its message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     velflow.scan("line/gathers.zarr", window=40)  # in ms, by mistake
    ... except velflow.VelflowError as error:
    ...     print(error)
    `window` 40 is far longer than the traces (1.6 s). It is in seconds, not milliseconds.
    """


class InputError(VelflowError, ValueError):
    """A file, dataset or parameter is unfit: trying again unchanged cannot help."""


class RunError(VelflowError):
    """The input was fit but the run failed: the same command may succeed later."""


class VelflowWarning(UserWarning):
    """The result is as asked for, but probably not as wanted.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", velflow.VelflowWarning)  # stop at the first doubt
    """

    def __init__(self, *args: object) -> None:
        for collected in _collectors.get():
            collected.extend(map(str, args))
        super().__init__(*(_respelled(args) if _caller.get() == "python" else args))


def warn(message: str) -> None:
    """Issue a `VelflowWarning`, attributed to the caller of the function that warns."""
    warnings.warn(message, VelflowWarning, stacklevel=3)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather the text of each `VelflowWarning` raised inside. They are shown as usual."""
    collected: list[str] = []
    token = _collectors.set((*_collectors.get(), collected))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Neither show nor gather a `VelflowWarning` raised inside, as when data are only tried."""
    token = _collectors.set(())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VelflowWarning)
            yield
    finally:
        _collectors.reset(token)


@contextmanager
def heeding(opening: str | None) -> Iterator[None]:
    """Gather, but do not show, any warning with this `opening`: a later step follows its advice."""
    if opening is None:
        yield
        return
    token = _heeded.set((*_heeded.get(), opening))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", re.escape(opening), VelflowWarning)
            yield
    finally:
        _heeded.reset(token)


def is_heeded(warning: str) -> bool:
    return warning.startswith(_heeded.get())


@contextmanager
def called_from(caller: Literal["python", "command"]) -> Iterator[None]:
    """Word the messages inside for this `caller`, unless an outer one has been named."""
    token = _caller.set(_caller.get() or caller)
    try:
        yield
    except VelflowError as error:
        if _caller.get() == "python":
            error.args = _respelled(error.args)
        raise
    finally:
        _caller.reset(token)


def naming_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public function's errors and warnings name its keywords, and not flags."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with called_from("python"):
            return function(*args, **kwargs)

    return wrapper


def listed(items: Sequence[str]) -> str:
    """The first few of `items`, and how many more there are."""
    more = f" and {len(items) - _NAMED_ITEMS:,} more" if len(items) > _NAMED_ITEMS else ""
    return ", ".join(items[:_NAMED_ITEMS]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _respelled(args: tuple[object, ...]) -> tuple[object, ...]:
    return tuple(_FLAG.sub(_as_keyword, arg) if isinstance(arg, str) else arg for arg in args)


def _as_keyword(found: re.Match[str]) -> str:
    if found[1] is None:
        return found[0]
    name = found[1].replace("-", "_")
    if name.startswith("no_"):
        return f"`{name[3:]}=False`"
    return "`overwrite=True`" if name == "overwrite" else f"`{name}`"
