"""Read the Python expression behind a formula's factor: its columns, and the rows where it has no value."""

import ast
import copy
import functools
import keyword
import numbers
import re
import types
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval
from jaxtyping import Bool

from jaxpanel._errors import PanelError, caller
from jaxpanel.data._index import RowIndex, lag_steps

_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num", "combine_first"}
_FOLLOWS_ROWS = {
    *("shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "gradient"),
    *("cumsum", "cumprod", "cummax", "cummin", "cumcount", "ffill", "bfill", "interpolate"),
}
_READS_LABELS = {"str", "dt", "cat", "isin", "map", "replace", "astype", "groupby"}


class Gaps(NamedTuple):
    """Rows in which an expression has no value."""

    missing: Bool[np.ndarray, "n"]
    """For any reason."""
    edge: Bool[np.ndarray, "n"]
    """Because a lag reaches outside the unit's span, which is to be expected."""


def either(parts: Sequence[Gaps], n_rows: int) -> Gaps:
    """The rows that any of the parts lacks."""
    if not parts:
        return Gaps(np.zeros(n_rows, bool), np.zeros(n_rows, bool))
    return Gaps(*(functools.reduce(np.logical_or, side) for side in zip(*parts, strict=True)))


def without_backticks(text: str) -> tuple[str, dict[str, str]]:
    """The text with an identifier for each quoted name, and the names behind those that are aliases."""
    aliases: dict[str, str] = {}

    def identifier(match: re.Match[str]) -> str:
        name = match[1]
        if name is None:
            return match[0]
        if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
            return name
        return aliases.setdefault(name, f"_quoted_{len(aliases)}_")

    plain = re.sub(r"`([^`]*)`|'[^']*'|\"[^\"]*\"", identifier, text)
    return plain, {alias: name for name, alias in aliases.items()}


def with_backticks(text: str, names: Mapping[str, str]) -> str:
    """Undo `without_backticks`."""
    return re.sub(r"_quoted_\d+_", lambda match: f"`{names[match[0]]}`" if match[0] in names else match[0], text)


class Expression:
    """A factor of a formula, parsed. Backticks quote a column whose name is not an identifier."""

    def __init__(self, text: str, *, lookup: bool = False) -> None:
        self.text, self.lookup = text, lookup
        source, self._quoted = ("_quoted_0_", {"_quoted_0_": text}) if lookup else without_backticks(text)
        try:
            self.node = ast.parse(source.strip(), mode="eval").body
        except SyntaxError:
            raise PanelError(f"{text!r} is not a valid expression. Quote names with spaces in backticks.") from None
        for node in ast.walk(self.node):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _FOLLOWS_ROWS:
                raise PanelError(
                    f"In {text}, .{node.func.attr}() follows the order of the rows and can cross units and gaps. "
                    "Use lag(x, k) or diff(x), or compute the column beforehand."
                )

    def source(self, node: ast.expr) -> str:
        """The text of a part of the expression."""
        return with_backticks(ast.unparse(node), self._quoted)

    def name(self, node: ast.AST) -> str | None:
        """The column or variable that a node names, if it is a bare name or Q("name")."""
        if isinstance(node, ast.Name):
            return self._quoted.get(node.id, node.id)
        if isinstance(node, ast.Call) and called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return str(node.args[0].value)
        return None

    def values(self, *, labels: bool = True) -> list[str]:
        """Names used as values rather than called. Without `labels`, only those that may enter arithmetic."""
        nodes = list(ast.walk(self.node))
        skipped = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        if not labels:
            skipped |= {id(label) for node in nodes for label in _used_as_labels(node)}
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        names = (self.name(node) for node in nodes if id(node) not in skipped)
        return list(dict.fromkeys(name for name in names if name is not None and name not in bound))

    def functions(self) -> list[str]:
        """Names that are called."""
        return [name for node in ast.walk(self.node) if (name := called(node))]

    def evaluate(self, columns: Mapping[str, pd.Series], context: Mapping[str, Any], state: dict[str, Any]) -> Any:
        """The expression's value. `state` keeps what transforms such as `scale` learn from the data."""
        if self.lookup:
            return columns[self.text]
        # Under an alias a column can have any name, even that of a function in the same expression.
        aliases = {name: f"_column_{k}_" for k, name in enumerate(self.values()) if name in columns}
        name_of = self.name

        class Aliased(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                if (name := name_of(node)) in aliases:
                    return ast.Name(aliases[name])
                function = node.func if isinstance(node, ast.Call) and called(node) else None
                node = self.generic_visit(node)
                if function is not None and isinstance(node, ast.Call):
                    node.func = function
                return node

        source = ast.unparse(Aliased().visit(copy.deepcopy(self.node)))
        scope = {**context, **{alias: columns[name].copy(deep=False) for name, alias in aliases.items()}}
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(source, scope, None, state, None)
        except Exception as error:
            hint = " For a power, write ** rather than ^." * ("^" in source)
            raise PanelError(f"{self.text} could not be evaluated: {str(error).rstrip('.')}.{hint}") from error

    def gaps(self, columns: Mapping[str, pd.Series], index: RowIndex | None, context: Mapping[str, Any]) -> Gaps:
        """Follow missing values through the expression, since `x > 0` would quietly turn them into False."""
        n_rows = len(next(iter(columns.values()))) if index is None else len(index.cell)

        def visit(node: ast.AST) -> Gaps:
            if (name := self.name(node)) is not None and name in columns:
                return Gaps(np.asarray(columns[name].array.isna()), np.zeros(n_rows, bool))
            here = either([visit(child) for child in _needed(node)], n_rows)
            if index is None or not isinstance(node, ast.Call) or called(node) not in ("lag", "diff"):
                return here
            given = [*node.args[1:], *(named.value for named in node.keywords if named.arg == "k")]
            steps = lag_steps(constant(given[0], context)) if given else 1
            rows = index.earlier(steps)
            missing, edge = rows < 0, index.outside(steps)
            if here.missing.any():
                missing, edge = missing | here.missing[rows], edge | (~missing & here.edge[rows])
            return either([Gaps(missing, edge), *[here] * (called(node) == "diff")], n_rows)

        return visit(self.node)


def _needed(node: ast.AST) -> list[ast.expr]:
    """The parts of a node without whose value it has none."""
    children = [child.value if isinstance(child, ast.keyword) else child for child in ast.iter_child_nodes(node)]
    if isinstance(node, ast.Call):
        method = node.func.attr if isinstance(node.func, ast.Attribute) else None
        if method in _HANDLES_MISSING:
            return []
        if method == "where" and ast.unparse(node.func) in ("np.where", "numpy.where"):
            # A branch that is not taken does no harm, and one that passes NaN on is caught later.
            return [*node.args[:1], *(arg for arg in node.args[1:] if _compares(arg))]
        children = children[1:] if called(node) else children
    return [child for child in children if isinstance(child, ast.expr) and not isinstance(child, ast.Constant)]


def _compares(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Compare) for part in ast.walk(node))


def _used_as_labels(node: ast.AST) -> list[ast.expr]:
    """The parts of a node that it treats as labels, as in C(g), g == "north" and g.str[0]."""
    if isinstance(node, ast.Call) and called(node) == "C":
        inner = node.args[0] if node.args else None
        return inner.args[:1] if isinstance(inner, ast.Call) and called(inner) == "lag" else node.args[:1]
    if isinstance(node, ast.Attribute) and node.attr in _READS_LABELS:
        return [node.value]
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
            return sides
    return []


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
