"""Moving each number in the picker's source, to see whether the published picks hang on it."""

import ast
import importlib
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.picker import cases
from tests.published import PUBLISHED, errors_against

_PACKAGES = ("velflow.operators.autopick", "velflow.steps.autopick")
_FILES = [name for name in PUBLISHED if name.startswith("field/")]


class Move(NamedTuple):
    module: str
    line: int
    column: int
    old: float
    new: float

    def __str__(self):
        return f"{self.module.rpartition('.')[2]}.py:{self.line}, {self.old:g} to {self.new:g}"


def _sources():
    for package in _PACKAGES:
        for path in sorted(
            Path(importlib.import_module(package).__file__).parent.glob("[a-z]*.py")
        ):
            yield f"{package}.{path.stem}", path


def moved_constants():
    """Each number but 0, 1 and 2, a tenth less and more. Counts that round back are left out."""
    moves = []
    for module, path in _sources():
        for node in ast.walk(ast.parse(path.read_text())):
            value = node.value if isinstance(node, ast.Constant) else None
            if type(value) in (int, float) and value not in (0, 1, 2):
                for factor in (0.9, 1.1):
                    new = value * factor if isinstance(value, float) else round(value * factor)
                    moves += [Move(module, node.lineno, node.col_offset, value, new)] * (
                        new != value
                    )
    return moves


class _MovingLoader(importlib.machinery.SourceFileLoader):
    def __init__(self, name, path, move):
        super().__init__(name, str(path))
        self._move = move

    def get_code(self, name):
        tree = ast.parse(Path(self.path).read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and self._move[:3] == (
                name,
                node.lineno,
                node.col_offset,
            ):
                node.value = self._move.new
        return compile(tree, self.path, "exec")


class _MovingFinder(NamedTuple):
    move: Move

    def find_spec(self, name, *_):
        if path := dict(_sources()).get(name) if name.startswith(_PACKAGES) else None:
            return importlib.util.spec_from_loader(name, _MovingLoader(name, path, self.move))
        return None


def worst_with(move):
    """The worst error over its limit, and its file. This imports the picker afresh."""
    for module, _ in _sources():
        sys.modules.pop(module, None)
        package, _, name = module.rpartition(".")
        vars(sys.modules[package]).pop(name, None)
    sys.meta_path.insert(0, _MovingFinder(move))
    try:
        autopick = importlib.import_module("velflow.steps.autopick.step").autopick
    finally:
        del sys.meta_path[0]
    found = []
    for name in _FILES:
        with warnings.catch_warnings(action="ignore"):
            field = autopick(cases.read(name)).compute()
        error, limit = errors_against(field, PUBLISHED[name], cases.DATA)
        found.append((float(np.max(abs(error) / limit)), name))
    return max(found)
