"""Parse a formula into an outcome, linear terms and `s(...)` terms."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS

from jaxpanel._errors import PanelError
from jaxpanel.data._expressions import Expression, called, constant, user_namespace


class ParsedTerm(NamedTuple):
    """One term of the right-hand side."""

    label: str
    parts: tuple[Any, ...]
    """Formulaic's terms: the term itself, or each argument of `s(...)`."""
    options: Mapping[str, Any] | None
    """The keyword arguments of `s(...)`; None for a linear term."""


@dataclass(frozen=True)
class ParsedFormula:
    """A formula's parts, and the names that it may use beside the data's columns."""

    text: str
    outcome: Any
    terms: tuple[ParsedTerm, ...]
    intercept: bool
    namespace: Mapping[str, Any]

    def as_typed(self, name: str, term: Any) -> str:
        """Undo formulaic's respacing of a column's name, so that it reads as the user wrote it."""
        for factor in term.factors:
            name = name.replace(factor.expr, _as_typed(factor.expr, self.text))
        return name


def _as_typed(expression: str, text: str) -> str:
    tokens = re.findall(r"\w+|\S", expression)
    found = re.search(r"\s*".join(map(re.escape, tokens)), text)
    return found[0] if found else expression


def expressions(term: Any) -> list[Expression]:
    """The factors of one of formulaic's terms, other than literal numbers."""
    methods = ((factor.expr, factor.eval_method.value) for factor in term.factors)
    return [Expression(text, lookup=method == "lookup") for text, method in methods if method != "literal"]


def single_term(text: str, *, lookup: bool) -> Any:
    """One column or expression as a term."""
    return FormulaicTerm([Factor(text, eval_method="lookup" if lookup else "python")])


def parse_formula(text: str) -> ParsedFormula:
    """Split `y ~ terms`, keeping the terms in the order written."""
    if not isinstance(text, str):
        raise PanelError(f'The first argument must be a formula such as "y ~ x1 + x2", not a {type(text).__name__}.')
    try:
        parsed = Formula(text, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", str(error)).splitlines()[0]
        raise PanelError(
            f"The formula {text!r} could not be read: {reason} Quote names with spaces in backticks."
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or len(left) != 1:
        raise PanelError(f'The formula {text!r} needs exactly one outcome, as in "y ~ x1 + x2".')
    if not isinstance(right, SimpleFormula):
        raise PanelError(f"The formula {text!r} has a '|'. Effects are set by the estimator and its arguments.")
    terms = [term for term in right if term.degree]
    every = [expression for term in (left[0], *terms) for expression in expressions(term)]
    names = [name for expression in every for name in (*expression.values(), *expression.functions())]
    namespace = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs}
    namespace = user_namespace([name for name in names if name not in (*TRANSFORMS, *namespace, "diff")]) | namespace
    return ParsedFormula(
        text, left[0], tuple(_term(term, text, namespace) for term in terms), len(terms) < len(right), namespace
    )


def _term(term: Any, text: str, namespace: Mapping[str, Any]) -> ParsedTerm:
    factors = expressions(term)
    label = ":".join(_as_typed(factor.text, text) for factor in factors)
    if not any("s" in factor.functions() for factor in factors):
        return ParsedTerm(label, (term,), None)
    smooth, call = factors[0], factors[0].node
    if (
        len(factors) > 1
        or not isinstance(call, ast.Call)
        or called(call) != "s"
        or smooth.functions().count("s") > 1
        or not call.args
    ):
        raise PanelError(
            f"In {label}, s(...) must stand alone and name its variables. For an interaction, write s(x1, x2)."
        )
    parts = (
        single_term(smooth.name(arg) or smooth.source(arg), lookup=smooth.name(arg) is not None) for arg in call.args
    )
    options = {str(keyword.arg): constant(keyword.value, {"np": np, **namespace}) for keyword in call.keywords}
    return ParsedTerm(label, tuple(parts), options)
