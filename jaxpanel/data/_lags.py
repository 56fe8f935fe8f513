"""Which of a panel's columns are lags or differences of the same variable."""

import ast
import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.data._expressions import Expression, called, constant
from jaxpanel.data._formula import expressions
from jaxpanel.data._panel import Panel

_LONGEST_SEARCHED = 12


class Lagged(NamedTuple):
    """A column as a variable, some periods earlier."""

    variable: str
    """The column without its lags; as written, if its parts have different ones."""
    steps: int
    change_of: str | None = None
    """The variable whose first difference this one is."""
    feeds_back: bool = False
    """Whether it is computed from earlier outcomes."""


def lag_structure(panel: Panel) -> list[Lagged]:
    """The outcome, then each regressor of a linear model.

    Lags are read from the formula. A lag of the outcome is also recognised by its values, since users often
    make that column themselves.
    """
    namespace = panel.formula.namespace
    outcome, inputs = _read(panel.formula.outcome, panel.outcome, namespace)
    columns = [outcome]
    for parsed, term in zip(panel.formula.terms, panel.terms, strict=True):
        for column in term.columns:
            entry, used = _read(parsed.parts[0], panel.names[column], namespace)
            earlier = all(max(used.get(name, [-np.inf])) > min(steps) for name, steps in inputs.items())
            if entry.variable != outcome.variable and (steps := _outcome_lag(panel, column)):
                entry, earlier = outcome._replace(steps=outcome.steps + steps), True
            columns.append(entry._replace(feeds_back=earlier))
    return columns


def _read(term: Any, name: str, namespace: Mapping[str, Any]) -> tuple[Lagged, dict[str, set[int]]]:
    """A term's column, and for each name in it the lags at which it is read."""
    factors = expressions(term)
    stripped = [_without_lags(factor, namespace) for factor in factors]
    leaves = [leaf for _, found in stripped for leaf in found]
    leaves = [leaf for leaf in leaves if leaf[0] not in namespace] or leaves
    used: dict[str, set[int]] = {}
    for leaf, steps, differences in leaves:
        used.setdefault(leaf, set()).update((steps, steps + differences))
    shifts = {steps for _, steps, _ in leaves}
    if len(shifts) != 1:
        return Lagged(name, 0), used
    (shift,), node = shifts, stripped[0][0]
    texts = [factor.name(tree) or factor.source(tree) for factor, (tree, _) in zip(factors, stripped, strict=True)]
    levels = [part.partition("]")[0] for part in name.split("[")[1:]]
    variable = ":".join(texts) + "".join(f"[{level}]" for level in levels if f"[{level}]" not in "".join(texts))
    if len(factors) == 1 and isinstance(node, ast.Call) and called(node) == "diff" and node.args:
        return Lagged(variable, shift, factors[0].name(node.args[0]) or factors[0].source(node.args[0])), used
    return Lagged(variable, shift), used


def _without_lags(factor: Expression, namespace: Mapping[str, Any]) -> tuple[ast.expr, list[tuple[str, int, int]]]:
    """The expression without `lag` and `I`, and each name in it with its lag and its order of differencing."""
    leaves = []

    def strip(node: Any, steps: int, differences: int) -> Any:
        if isinstance(node, list):
            return [strip(item, steps, differences) for item in node]
        if not isinstance(node, ast.AST):
            return node
        if (name := factor.name(node)) is not None:
            leaves.append((name, steps, differences))
            return node
        if isinstance(node, ast.Call) and called(node) in ("lag", "I") and node.args:
            given = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "k")]
            more = int(constant(given[0], namespace)) if given else int(called(node) == "lag")
            return strip(node.args[0], steps + more, differences)
        node, differences = copy.copy(node), differences + (called(node) == "diff")
        for field, child in ast.iter_fields(node):
            if field != "func" or not called(node):
                setattr(node, field, strip(child, steps, differences))
        return node

    return strip(factor.node, 0, 0), leaves


def _outcome_lag(panel: Panel, column: int) -> int:
    """The lag of the outcome that a regressor equals wherever both are observed, or zero."""
    values, places = panel.x[:, :, column], panel.positions

    def equal(units: slice, steps: int) -> bool:
        earlier = np.searchsorted(places, places - steps)
        shared = (places[earlier] == places - steps)[None]
        if panel.mask is not None:
            shared = shared & panel.mask[units] & panel.mask[units][:, earlier]
        same = np.isclose(values[units], panel.y[units][:, earlier], rtol=1e-6, atol=0)
        return bool((same | ~shared).all() and (shared.any() or units.stop is not None))

    candidates = range(1, min(len(places), _LONGEST_SEARCHED + 1))
    return next((steps for steps in candidates if equal(slice(4), steps) and equal(slice(None), steps)), 0)
