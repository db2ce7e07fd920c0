"""The keys of a job file, other than its steps."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from velflow.jobs.document import Document, Place
from velflow.jobs.schedule import check_cron, check_timezone
from velflow.steps.common.parameters import ParameterError, Parameters, flag_name, suggest

_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_WRITTEN_PASSWORD = re.compile(r"://[^/@:]*:(?!\$)[^/?]*@|[?&]pass(word)?=(?!\$)")

Model = TypeVar("Model", bound=Parameters)


def _duration(value: Any) -> float:
    found = re.fullmatch(r"(\d*\.?\d+)\s*([a-z]*)", str(value).lower())
    if not found or found[2] not in _SECONDS:
        raise ValueError("write a number and a unit, as in 90s, 15min, 6h or 2d")
    return float(found[1]) * _SECONDS[found[2]]


def as_list(value: Any) -> Any:
    """A lone value as a list of one."""
    return [value] if isinstance(value, str) else value


Duration = Annotated[float, BeforeValidator(_duration)]
Text = Annotated[str, Field(min_length=1)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(as_list)]
# A flag's value: a number, a placeholder or WORD=VALUE, less any punctuation after it.
_VALUE = r"(?:-?\d|[A-Z]{2}|[A-Z],|\w+=)[^\s`]*(?<![.,;)])"

Event = Literal["failure", "warnings", "recovery"]


class Schedule(Parameters):
    """When the service runs a job. `settle` and `retry_after` are in seconds."""

    cron: Annotated[str, AfterValidator(check_cron)] | None = None
    timezone: Annotated[str, AfterValidator(check_timezone)] = "UTC"
    watch: bool = False
    settle: Duration = 60
    retries: int = Field(3, ge=0, le=10)
    retry_after: Duration = 60


class Notify(Parameters):
    """Who is notified, and of which events. Each of `to` is a URL, which may hold $VARIABLES."""

    to: Texts = ()
    on: Annotated[tuple[Event, ...], BeforeValidator(as_list)] = ("failure", "warnings", "recovery")

    @model_validator(mode="after")
    def _addresses(self) -> Self:
        # These are checked here because the error of one field would repeat its value.
        if "on" in self.model_fields_set and not self.to:
            raise ValueError("Say whom to notify, with `to`")
        if not all(url.startswith("$") or "://" in url for url in self.to):
            raise ValueError(
                "Each of `to` is a URL, as in https://host/hook or mailto://host?to=name@host, or "
                "an environment variable that holds one, as in $HOOK"
            )
        if any(_WRITTEN_PASSWORD.search(url) for url in self.to):
            raise ValueError(
                "A password does not belong in `to`. Put it in an environment variable, and "
                "write its name, as in user:$MAIL_PASSWORD@host"
            )
        return self


class Storage(Parameters):
    """The keys of a step that say what becomes of its result."""

    store: bool = True
    keep: int | None = Field(None, ge=0)


class Settings(Parameters):
    """The top level of a job file. `time_limit` is in seconds; sections are parsed separately."""

    name: Text | None = None
    inputs: Texts = ()
    for_each: Texts = ()
    results: Text | None = None
    time_limit: Annotated[Duration, Field(gt=0)] | None = None
    keep: int = Field(0, ge=0)
    cluster: Any = None
    notify: Any = None
    schedule: Any = None
    steps: Any = None


def parse_at(
    model: type[Model], values: Any, document: Document, place: Place, also: Sequence[str] = ()
) -> Model:
    """Validate the mapping at `place`, in which an empty value asks for the default.

    `also` are further keys that belong there, and that the caller has taken out.
    """
    keys = [*model.model_fields, *also]
    if not isinstance(values, Mapping | None):
        raise document.error(
            place,
            "Expected lines of the form `key: value`, with a space after the colon"
            f"{f', indented beneath `{place[-1]}:`' if place else ''}. "
            f"The keys are: {', '.join(keys)}.",
        )
    for key in values or ():
        if key not in model.model_fields:
            raise document.error((*place, key), f"There is no key `{key}`. {suggest(key, keys)}")
    given = {key: value for key, value in (values or {}).items() if value is not None}
    try:
        return model.parse(given)
    except ParameterError as error:
        message = with_keys(str(error), model)
        culprit = error.name or first_named(message, given)
        raise document.error((*place, culprit), message) from None


def with_keys(message: str, model: type[Parameters]) -> str:
    """`message` with the model's flags spelled as the keys of a job file."""
    for name in model.model_fields:
        message = re.sub(rf"(?<![\w-]){flag_name(name)}(?![\w-])", f"`{name}`", message)
    return message


def with_settings(warning: str, model: type[Parameters]) -> str:
    """As `with_keys`, but a flag with its value becomes a line that a job file would take."""

    def reworded(text: str) -> str:
        for name in model.model_fields:
            text = re.sub(rf"(?<![\w-]){flag_name(name)} ({_VALUE})", rf"`{name}: \1`", text)
        return with_keys(text, model).replace("` `", "` and `")

    # "And" joins settings to each other, and not to code that stood before them.
    return "` ".join(map(reworded, warning.split("` ")))


def first_named(message: str, keys: Iterable[str]) -> str:
    """The first of `keys` that `message` mentions, or "" if it mentions none."""
    named = [key for key in keys if f"`{key}`" in message]
    return min(named, key=lambda key: message.index(f"`{key}`"), default="")
