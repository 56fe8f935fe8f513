"""Parse a formula into an outcome, linear terms and `s(...)` terms."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import TRANSFORMS

from jaxpanel._errors import PanelError
from jaxpanel.data._expressions import Expression, called, constant, user_namespace, with_backticks, without_backticks

# Formulaic's own exp10 raises its argument to the tenth power.
_FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "abs": np.abs, "exp10": lambda x: 10.0**x}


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
        typed = {f.expr: _as_typed(f.expr, self.text) for f in term.factors if f.eval_method.value == "python"}
        pattern = "|".join(map(re.escape, sorted(typed, key=len, reverse=True)))
        return re.sub(pattern, lambda match: typed[match[0]], name) if typed else name

    def label(self, term: Any) -> str:
        """One of formulaic's terms as the user wrote it."""
        return self.as_typed(":".join(factor.expr for factor in term.factors), term)

    def with_names(self, terms: Sequence[Any]) -> dict[str, Any]:
        """The namespace, and the caller's names that some further terms use."""
        return {**_namespace(terms), **self.namespace}


def _as_typed(expression: str, text: str) -> str:
    tokens = re.findall(r"`[^`]*`|'[^']*'|\w+|\S", expression)
    patterns = (re.escape(token).replace("'", "['\"]") for token in tokens)
    found = re.search(r"\s*".join(patterns), text)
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
    plain, names = without_backticks(text)
    try:
        parsed = Formula(plain, _ordering="none")
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m|[⧛⧚]", "", str(error)).partition("\n")[0]
        raise PanelError(
            f"The formula {text!r} could not be read: {with_backticks(reason, names)} Quote names with spaces in "
            "backticks."
        ) from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or len(left) != 1:
        raise PanelError(f'The formula {text!r} needs exactly one outcome, as in "y ~ x1 + x2".')
    if not isinstance(right, SimpleFormula):
        raise PanelError(f"The formula {text!r} has a '|'. Effects are set by the estimator and its arguments.")
    _refuse_powers(text)
    outcome, *terms = (_restored(term, names) for term in (left[0], *(term for term in right if term.degree)))
    if not outcome.degree:
        raise PanelError(f"The outcome in {text!r} must be a variable.")
    namespace = _namespace([outcome, *terms])
    return ParsedFormula(
        text, outcome, tuple(_term(term, text, namespace) for term in terms), len(terms) < len(right), namespace
    )


def _restored(term: Any, names: Mapping[str, str]) -> Any:
    """A term with its quoted names back. They are kept from formulaic's parser, which garbles some."""
    return FormulaicTerm(
        Factor(with_backticks(factor.expr, names), eval_method=factor.eval_method)
        if factor.expr not in names
        else Factor(names[factor.expr], eval_method="lookup")
        for factor in term.factors
    )


def _refuse_powers(text: str) -> None:
    """In a formula x**2 is x interacted with itself, which is x: the square would vanish without a word."""
    for base, operator in itertools.pairwise(tokenize(text)):
        if operator.token in ("**", "^") and base.token != ")":
            raise PanelError(
                f"In a formula, {operator.token} expands interactions and leaves {base.token} as it is. For a power, "
                f"write I({base.token}**2)."
            )


def _namespace(terms: Sequence[Any]) -> dict[str, Any]:
    factors = [factor for term in terms for factor in expressions(term)]
    functions = {name for factor in factors for name in factor.functions()}
    values = {name for factor in factors for name in factor.values()}
    reserved = {*TRANSFORMS, *_FUNCTIONS, "diff"}
    return user_namespace(sorted((functions | values) - reserved)) | _FUNCTIONS


def _term(term: Any, text: str, namespace: Mapping[str, Any]) -> ParsedTerm:
    factors = expressions(term)
    label = ":".join(factor.text if factor.lookup else _as_typed(factor.text, text) for factor in factors)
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
