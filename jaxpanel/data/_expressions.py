"""Read the Python expression behind a formula's factor: its columns, and the rows where it has no value."""

import ast
import numbers
import re
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxpanel._errors import PanelError, caller
from jaxpanel.data._index import RowIndex, lag_steps

_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "combine_first"}
_FOLLOWS_ROWS = {"shift", "diff", "pct_change", "roll", "rolling", "cumsum", "cumprod", "ffill", "bfill", "ewm"}


class Gaps(NamedTuple):
    """Rows in which an expression has no value."""

    missing: Bool[np.ndarray, "n"]
    """For any reason."""
    edge: Bool[np.ndarray, "n"]
    """Because a lag reaches outside the unit's span, which is to be expected."""


class Expression:
    """A factor of a formula, parsed. Backticks quote a column whose name is not an identifier."""

    def __init__(self, text: str, *, lookup: bool = False) -> None:
        self.text, self.lookup = text, lookup
        self._quoted: dict[str, str] = {}
        source = self._alias(text) if lookup else re.sub(r"`([^`]*)`", lambda match: self._alias(match[1]), text)
        try:
            self.node = ast.parse(source.strip(), mode="eval").body
        except SyntaxError:
            raise PanelError(f"{text!r} is not a valid expression. Quote names with spaces in backticks.") from None
        for node in ast.walk(self.node):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _FOLLOWS_ROWS:
                raise PanelError(
                    f"In {text}, .{node.func.attr}() follows the order of the rows and would cross units. "
                    "Use lag(x, k) or diff(x), or compute the column beforehand."
                )

    def _alias(self, name: str) -> str:
        alias = f"_quoted_{len(self._quoted)}_"
        self._quoted[alias] = name
        return alias

    def source(self, node: ast.expr) -> str:
        """The text of a part of the expression."""
        return re.sub(r"_quoted_\d+_", lambda match: f"`{self._quoted[match[0]]}`", ast.unparse(node))

    def name(self, node: ast.AST) -> str | None:
        """The column or variable that a node names, if it is a bare name or Q("name")."""
        if isinstance(node, ast.Name):
            return self._quoted.get(node.id, node.id)
        if isinstance(node, ast.Call) and called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return str(node.args[0].value)
        return None

    def values(self, inside: str | None = None) -> list[str]:
        """Names used as values rather than called, optionally only within calls of `inside`."""
        roots = [self.node] if inside is None else [node for node in ast.walk(self.node) if called(node) == inside]
        nodes = [node for root in roots for node in ast.walk(root)]
        functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = (self.name(node) for node in nodes if id(node) not in functions)
        return list(dict.fromkeys(name for name in names if name is not None and name not in bound))

    def functions(self) -> list[str]:
        """Names that are called."""
        return [name for node in ast.walk(self.node) if (name := called(node))]

    def gaps(self, frame: pd.DataFrame, index: RowIndex | None, context: Mapping[str, Any]) -> Gaps:
        """Follow missing values through the expression, since `x > 0` would quietly turn them into False."""
        nothing = np.zeros(len(frame), bool)

        def visit(node: ast.AST) -> Gaps:
            if (name := self.name(node)) is not None:
                return Gaps(frame[name].isna().to_numpy() if name in frame else nothing, nothing)
            if any(
                isinstance(child, ast.Attribute) and child.attr in _HANDLES_MISSING
                for child in ast.iter_child_nodes(node)
            ):
                return Gaps(nothing, nothing)
            children = [
                child
                for child in ast.iter_child_nodes(node)
                if not isinstance(node, ast.Call) or child is not node.func or not called(node)
            ]
            if called(node) == "where" or getattr(getattr(node, "func", None), "attr", None) == "where":
                children = children[: 2 if self.name(getattr(children[0], "value", node)) in ("np", "numpy") else None]
            parts = [visit(child) for child in children] or [Gaps(nothing, nothing)]
            here = Gaps(*(np.logical_or.reduce(side) for side in zip(*parts, strict=True)))
            if index is None or not isinstance(node, ast.Call) or called(node) not in ("lag", "diff"):
                return here
            given = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "k")]
            steps = lag_steps(constant(given[0], context)) if given else 1
            rows = index.earlier(steps)
            lagged = Gaps((rows < 0) | here.missing[rows], index.outside(steps) | ((rows >= 0) & here.edge[rows]))
            return lagged if called(node) == "lag" else Gaps(lagged.missing | here.missing, lagged.edge | here.edge)

        return visit(self.node)


def called(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it calls one by a bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def constant(node: ast.expr, context: Mapping[str, Any]) -> Any:
    """The value of an argument that does not depend on the data."""
    try:
        return eval(compile(ast.Expression(node), "<formula>", "eval"), dict(context))
    except Exception as error:
        raise PanelError(f"The argument {ast.unparse(node)} in the formula could not be evaluated: {error}") from error


def user_namespace(names: list[str]) -> dict[str, Any]:
    """Those of the caller's functions, modules and constants that a formula names.

    Arrays are left out: a misspelt column must not resolve to a variable whose rows are in another order.
    """
    frame = caller()[0]
    scope = {**frame.f_globals, **frame.f_locals}
    allowed = (types.ModuleType, numbers.Number, str, tuple, list, dict)
    return {
        name: scope[name]
        for name in names
        if name in scope and (callable(scope[name]) or isinstance(scope[name], allowed))
    }
