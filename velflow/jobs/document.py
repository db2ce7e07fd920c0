"""A job file as text values that remember their lines.

Every scalar stays text, for the parameter models to read as they read flags. YAML 1.1's own
guesses would make a base-60 number of `1400:45:25`, False of `no`, and leave `1e-7` a string.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import yaml

from velflow._errors import InputError
from velflow.files.locations import PathLike, display, redact, tidied
from velflow.files.storage import file_status
from velflow.files.text import CodePageError, read_text

#: The keys and list positions that lead to a value.
Place = tuple[str | int, ...]

_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = tuple(f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map"))
_MOST_BYTES = 2**22
_MOST_VALUES = 200_000  # aliases can make a short file unfold without end
_DEEPEST = 20


class JobError(InputError):
    """A mistake in a job file. The message begins with its file and line."""


class Quoted(str):
    """Text that was in quotes among a cluster's `arguments`, where "1" and 1 differ."""


@dataclass
class Document:
    """Nested dicts and lists of text and None, and where each was written."""

    url: str
    values: Any = None
    origins: dict[Place, str] = field(default_factory=dict)

    @property
    def path(self) -> str:
        """The file, as messages name it."""
        return display(self.url)

    def where(self, place: Place) -> str:
        """The line of the value at `place`, or else of the nearest that holds it."""
        while place and place not in self.origins:
            place = place[:-1]
        return self.origins.get(place, self.path)

    def error(self, place: Place, message: str) -> JobError:
        return JobError(redact(f"{self.where(place)}: {message}"))


def read_document(url: PathLike) -> Document:
    """Read the YAML file at a path or a URL."""
    document = Document(tidied(url))
    with suppress(OSError):  # which reading it reports
        if (file_status(document.url).size or 0) > _MOST_BYTES:
            raise JobError(
                f"{document.path} is over {_MOST_BYTES // 2**20} MB, too large for a job file."
            )
    document.values = parse(_yaml_text(document.url), document, ())
    return document


def _yaml_text(path: str) -> str:
    """A legacy code page cannot be identified, so only comments may use one."""
    with suppress(CodePageError):
        return read_text(path)
    text = re.sub(r"[^\x00-\x7f]", "\ufffd", read_text(path, any_code_page=True))
    uncommented = re.sub(r"(^|[ \t])#.*", "", text, flags=re.MULTILINE).split("\n")
    lines = [number for number, line in enumerate(uncommented) if "\ufffd" in line]
    with suppress(yaml.YAMLError):  # which `parse` reports
        # In quotes, a # begins no comment.
        scalars = (token for token in yaml.scan(text) if isinstance(token, yaml.ScalarToken))
        lines += [token.start_mark.line for token in scalars if "\ufffd" in token.value]
    if lines:
        raise JobError(
            f"{display(path)}, line {min(lines) + 1}: This has a character in a legacy code page, "
            "which cannot be identified. Save the file as UTF-8."
        )
    return text


def parse(text: str, document: Document, place: Place, origin: str | None = None) -> Any:
    """The values in `text`, noted in `document` under `place` by line, or else by `origin`."""

    def at(line: int) -> str:
        return origin or f"{document.path}, line {line + 1}"

    def convert(node: yaml.Node, place: Place) -> Any:
        line = at(node.start_mark.line)
        document.origins.setdefault(place, line)
        if len(place) > _DEEPEST or len(document.origins) > _MOST_VALUES:
            raise JobError(f"{line}: This is nested too deeply, or its aliases repeat too much.")
        if node.tag not in _PLAIN_TAGS:
            raise JobError(f"{line}: Job files take no tags. Quote a value that begins with !.")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, (*place, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            # Keys inside a cluster's arguments belong to other programs, so hyphens stay.
            entries = keyed(node, 0, str if "arguments" in place[:-1][:2] else key_name)
            for name, (key, _) in entries.items():
                document.origins[(*place, name)] = at(key.start_mark.line)
            return {name: convert(value, (*place, name)) for name, (_, value) in entries.items()}
        assert isinstance(node, yaml.ScalarNode)
        if "\0" in node.value or not node.value.encode(errors="ignore").decode() == node.value:
            raise JobError(f"{line}: This holds an escape that is no character.")
        if node.style and "arguments" in place[:2]:
            return Quoted(node.value if node.style in "'\"" else node.value.strip())
        return None if node.style is None and node.value in _NULLS else node.value.strip()

    def keyed(
        node: yaml.Node, depth: int, spell: Callable[[str], str]
    ) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        if not isinstance(node, yaml.MappingNode) or depth > _DEEPEST:
            raise JobError(f"{at(node.start_mark.line)}: `<<` takes the alias of a mapping.")
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, value in node.value:
            line = at(key.start_mark.line)
            if not isinstance(key, yaml.ScalarNode):
                raise JobError(f"{line}: A key must be a plain name.")
            if (name := spell(key.value)) in own:
                first = own[name][0].start_mark.line + 1
                raise JobError(f"{line}: `{name}` is given twice, first on line {first}.")
            own[name] = key, value
        merged = own.pop("<<", None)
        return (keyed(merged[1], depth + 1, spell) if merged else {}) | own

    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line, complaint = _syntax_fault(error, text)
        raise JobError(redact(f"{at(line)}: {complaint}")) from None
    except yaml.reader.ReaderError as error:
        raise JobError(
            f"{at(text.count(chr(10), 0, error.position))}: There is a control character here "
            f"(code {error.character}). A job file is plain text."
        ) from None
    except RecursionError:
        raise JobError(f"{at(0)}: This is nested too deeply.") from None
    return None if root is None else convert(root, place)


def key_name(text: str) -> str:
    """A key as the models know it: `time-range`, as the flag is spelled, is `time_range`."""
    return text.strip().replace("-", "_")


def _syntax_fault(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    """The line at fault, and what is wrong with it."""
    context, problem = error.context or "", error.problem or ""
    is_unclosed = any(word in context for word in ("quoted", "flow", "simple key"))
    mark = (error.context_mark if is_unclosed else error.problem_mark) or error.problem_mark
    number = mark.line if mark else 0
    line = [*text.splitlines(), ""][min(number, len(text.splitlines()))]
    if "alias" in context + problem:
        remedy = "Put a value that begins with * in quotes."
    elif "'@'" in problem or "{name}" in line:
        remedy = "Put a value that begins with @, or that holds {name}, in quotes."
    elif "escape" in problem:
        remedy = "Put a value with a backslash in single quotes."
    elif "\t" in line:
        remedy = "Use spaces, not tabs."
    elif "\xa0" in "".join(text.splitlines()[max(number - 1, 0) : number + 1]):
        remedy = "This line or the one above holds a no-break space: use plain ones."
    elif "single document" in context:
        remedy = "A file holds one job."
    elif is_unclosed:
        remedy = "Look for a missing colon, quote or bracket."
    else:
        remedy = "Check the indentation, and put a value that holds or ends in a colon in quotes."
    return number, f"This is not valid YAML: {problem}. {remedy}"
