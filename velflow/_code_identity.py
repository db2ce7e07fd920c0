"""The one definition of "velflow's code changed": a digest of its syntax, without its wording.

Resuming, reusing blocks, cached calls and a job's up-to-date check all compare `code_identity`.
It ignores comments, layout, docstrings, help text and messages, and is the same in every Python.
Text that might be more than a message counts as code: a needless run costs only time.
"""

from __future__ import annotations

import ast
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from velflow._errors import RunError

#: These decide when and where work runs, or show its results. They alter no value in a store.
OUTER_LAYERS = ("analysis", "cli", "cluster", "figures", "jobs", "service", "viewer")

_PACKAGE = Path(__file__).parent
_MESSAGE_CALL = re.compile(
    r"(.*\.)?(\w*(Error|Warning)|_?warn|refuse|logger\.\w+|(faults|warnings)\.append)"
)
# Three words or more and a full stop, without the characters that would suggest a pattern.
_SENTENCE = re.compile(r"(?=.*\w .* )[^\\^*|[]*([\w)`}]\.|`\?)\s*", re.DOTALL)

# Read when velflow is imported, so that a later edit is not credited to code already loaded.
_MODIFIED = {
    path.relative_to(_PACKAGE).as_posix(): path.stat().st_mtime_ns
    for path in sorted(_PACKAGE.rglob("[!.]*"))
    if path.suffix in (".py", ".html") and path.name != "_version.py" and path.exists()
}
_SOURCES = {name: (_PACKAGE / name).read_bytes() for name in _MODIFIED}


@cache
def code_identity(*also: str) -> str:
    """A digest of all code that can alter a store, and of the outer layers named in `also`."""
    skipped = tuple(f"{layer}/" for layer in OUTER_LAYERS if layer not in also)
    digests = _file_digests([name for name in sorted(_SOURCES) if not name.startswith(skipped)])
    return _digest(json.dumps(digests).encode())


def check_code_unchanged() -> None:
    """Refuse to go on after an edit or upgrade: modules load on first use, so they would mix."""
    for name, modified in _MODIFIED.items():
        path = _PACKAGE / name
        if name.partition("/")[0] in OUTER_LAYERS:
            continue
        with suppress(OSError):
            if path.stat().st_mtime_ns == modified:
                continue
            if _file_digest(name, path.read_bytes()) == _file_digest(name, _SOURCES[name]):
                continue
        raise RunError(f"velflow's {name} has changed since this Python began. Start it again.")


def syntax_digest(source: bytes) -> str:
    """A digest of one module, without its wording."""
    module = ast.parse(source)
    return _digest(_canonical(module, _find_messages(module)).encode())


def _file_digests(names: Sequence[str]) -> dict[str, str]:
    """Parsing every file takes seconds, so the digests are cached on disk, by the files' bytes."""
    rules = _digest(_SOURCES[Path(__file__).name])
    keys = {name: rules + _digest(source) for name, source in _SOURCES.items()}
    cached: dict[str, str] = {}
    for path in _cache_files():
        with suppress(OSError, ValueError, TypeError):
            cached |= json.loads(path.read_bytes())
    if new := {keys[x]: _file_digest(x, _SOURCES[x]) for x in names if keys[x] not in cached}:
        cached |= new
        _save_cache({key: cached[key] for key in keys.values() if key in cached})
    return {name: cached[keys[name]] for name in names}


def _file_digest(name: str, source: bytes) -> str:
    if name.endswith(".py"):
        with suppress(SyntaxError):  # a half-edited file that this run may never import
            return syntax_digest(source)
    return _digest(source)


def _cache_files() -> Iterator[Path]:
    """In the package or, if that is read-only, in the user's cache."""
    yield _PACKAGE / "__pycache__" / "digests.json"
    with suppress(RuntimeError):  # the user may have no home
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        yield folder / "velflow" / f"digests-{_digest(bytes(_PACKAGE))}.json"


def _save_cache(digests: Mapping[str, str]) -> None:
    for path in _cache_files():
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.urandom(8).hex()}")
            partial.write_text(json.dumps(digests))
            partial.replace(path)
            return


def _find_messages(module: ast.Module) -> set[ast.AST]:
    """The nodes within errors, warnings and help, and within whatever only feeds those."""
    messages: set[ast.AST] = set()
    uses: dict[str, list[ast.AST]] = {}
    # No other module can use a private name or a local variable, so all their uses are seen here.
    pending = {item for node in module.body for item in _defined(node) if item[0].startswith("_")}
    for node in ast.walk(module):
        match node:
            case ast.Name(name, ast.Load()):
                uses.setdefault(name, []).append(node)
            case ast.FunctionDef():
                pending.update(item for inner in _statements(node) for item in _defined(inner))
            case ast.Raise() | ast.keyword("description" | "help"):
                messages.update(ast.walk(node))
            case ast.Call(function) if _MESSAGE_CALL.fullmatch(_dotted(function)):
                messages.update(ast.walk(node))
    while found := {x for x in pending if x[0] in uses and messages.issuperset(uses[x[0]])}:
        messages.update(inner for _, node in found for inner in ast.walk(node))
        pending -= found
    return messages


def _statements(node: ast.AST) -> Iterator[ast.stmt]:
    """The statements within `node`, at any depth, except those in the body of a class."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.stmt) and not isinstance(child, ast.ClassDef):
            yield child
            yield from _statements(child)
        elif isinstance(child, ast.ExceptHandler):
            yield from _statements(child)


def _defined(node: ast.stmt) -> Iterator[tuple[str, ast.AST]]:
    match node:
        case ast.Assign([ast.Name(name)]) | ast.AugAssign(ast.Name(name)):
            yield name, node
        case ast.FunctionDef(name, decorator_list=[]):
            yield name, node


def _dotted(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _canonical(node: object, messages: set[ast.AST]) -> str:
    """A syntax tree as text. `ast.dump` will not do: its output differs between Pythons."""
    if isinstance(node, list):
        kept = (x for x in node if not (isinstance(x, ast.Expr) and _is_text(x.value)))
        return f"[{','.join(_canonical(item, messages) for item in kept)}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    if _is_text(node):
        return _canonical_text(node, messages)
    # Later Pythons add fields, which are empty in code that the earlier ones can run.
    fields = sorted(item for item in ast.iter_fields(node) if item[1] not in (None, []))
    listed = ",".join(f"{name}={_canonical(value, messages)}" for name, value in fields)
    return f"{type(node).__name__}({listed})"


def _is_text(node: ast.AST) -> bool:
    is_literal = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_literal or isinstance(node, ast.JoinedStr)


def _canonical_text(node: ast.AST, messages: set[ast.AST]) -> str:
    """A string or f-string. Pythons split the literal parts differently, so they are joined."""
    template, values = "", []
    for part in node.values if isinstance(node, ast.JoinedStr) else [node]:
        if isinstance(part, ast.Constant):
            template += str(part.value).replace("{", "{{")
        else:
            template += "{}"
            values.append(_canonical(part, messages))
    assigns = any(isinstance(inner, ast.NamedExpr) for inner in ast.walk(node))
    if node in messages and " " in template and not assigns:
        return "message"
    if _SENTENCE.fullmatch(template):  # it may go in a report, so its numbers count
        return f"sentence{sorted(set(values))}"
    return f"{template!a}{values}"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
