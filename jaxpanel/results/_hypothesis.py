"""The outcome of a test, and Wald tests of linear restrictions."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from jaxpanel._errors import PanelError, listing
from jaxpanel.data._device import run
from jaxpanel.inference._wald import wald_statistic


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a statistical test."""

    name: str
    null: str
    """The null hypothesis in words."""
    statistic: float
    pvalue: float
    distribution: str
    """What the statistic was compared with."""

    def __repr__(self) -> str:
        return (
            f"{self.name}\nH0: {self.null}\nStatistic {self.statistic:.4f}, p-value {self.pvalue:.4f} "
            f"({self.distribution})"
        )


def linear_restrictions(
    restriction: Any, value: Any, names: Sequence[str]
) -> tuple[Float[np.ndarray, "R P"], Float[np.ndarray, "R"], str]:
    """Read `R b = r` from equations in the coefficients' names, or from arrays. Also returns it in words."""
    if isinstance(restriction, list | tuple) and restriction and all(isinstance(item, str) for item in restriction):
        restriction = ", ".join(restriction)
    if isinstance(restriction, str):
        if value is not None:
            raise PanelError("Write the value in the equation, as in 'x1 = 1'. `value` goes with a matrix.")
        return (*_equations(restriction, names), restriction)
    if isinstance(restriction, Mapping):
        raise PanelError("Write the restriction as text, as in 'x1 = 1, x2 = 0', or as a matrix.")
    if isinstance(restriction, pd.Series | pd.DataFrame):
        restriction = _by_name(restriction.to_frame().T if restriction.ndim == 1 else restriction, names)
    try:
        matrix = np.atleast_2d(np.asarray(restriction, np.float64))
        values = np.broadcast_to(np.asarray(0 if value is None else value, np.float64), len(matrix)).copy()
    except (TypeError, ValueError):
        raise PanelError(
            "Give the restriction as text, or as a matrix with one `value` for each of its rows."
        ) from None
    if matrix.shape[1:] != (len(names),) or not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise PanelError(f"The restriction must be finite and have one column for each of {listing(names, 12)}.")
    rows = (
        " + ".join(name if w == 1 else f"{w:g} * {name}" for w, name in zip(row, names, strict=True) if w)
        for row in matrix
    )
    return matrix, values, ", ".join(f"{row} = {target:g}" for row, target in zip(rows, values, strict=True))


def _by_name(weights: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Labelled weights in the coefficients' order, zero for those not named."""
    if isinstance(weights.columns, pd.RangeIndex):
        return weights
    if not weights.columns.is_unique or not weights.columns.isin(names).all():
        raise PanelError(f"The restriction's labels must be among {listing(names, 12)}, each at most once.")
    return weights.reindex(columns=names, fill_value=0)


def _equations(text: str, names: Sequence[str]) -> tuple[Float[np.ndarray, "R P"], Float[np.ndarray, "R"]]:
    # Names such as log(a/b) would read as expressions, so swap in plain ones, longest first.
    order = sorted(range(len(names)), key=lambda k: -len(names[k]))
    patterns = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", names[k]))) for k in order)
    pattern = "|".join(rf"(?<![\w.])(`?{item}`?)(?![\w.(])" for item in patterns)
    plain = re.sub(pattern, lambda match: f"_{order[(match.lastindex or 1) - 1]}_", text)
    one, *units = np.eye(len(names) + 1)
    known = {f"_{k}_": unit for k, unit in enumerate(units)}
    rows: list[np.ndarray] = []
    try:
        for equation in plain.split(","):
            sides = [
                _linear(ast.parse(side.strip(), mode="eval").body, known, one) for side in re.split("==?", equation)
            ]
            rows += [left - right for left, right in itertools.pairwise(sides)] or sides
    except (SyntaxError, ValueError):
        raise PanelError(
            f"{text!r} is not a set of linear equations in the coefficients {listing(names, 12)}."
        ) from None
    return np.array(rows)[:, 1:], 0 - np.array(rows)[:, 0]


def _linear(node: ast.expr, known: Mapping[str, np.ndarray], one: Float[np.ndarray, "Q"]) -> Float[np.ndarray, "Q"]:
    """An expression as its constant and then its weight on each coefficient."""
    match node:
        case ast.Name(name) if name in known:
            return known[name]
        case ast.Constant(int() | float() as value) if abs(value) < 1e300:
            return value * one
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _linear(operand, known, one)
        case ast.BinOp(first, operator, second):
            left, right = _linear(first, known, one), _linear(second, known, one)
            match operator:
                case ast.Add():
                    return left + right
                case ast.Sub():
                    return left - right
                case ast.Mult() if not left[1:].any():
                    return left[0] * right
                case ast.Mult() if not right[1:].any():
                    return left * right[0]
                case ast.Div() if right[0] and not right[1:].any():
                    return left / right[0]
    raise ValueError("not linear")


def wald_test(
    params: Float[np.ndarray, "P"],
    cov: Float[np.ndarray, "P P"],
    matrix: Float[np.ndarray, "R P"],
    values: Float[np.ndarray, "R"],
    *,
    df: float,
    null: str,
    scale: float = 1.0,
) -> HypothesisTest:
    """Test `matrix @ params = values`. With finite `df`, the statistic over R is compared with F(R, df).

    `scale` is that of the t statistics' reference distribution.
    """
    statistic, rank = run(wald_statistic, params, cov, matrix, values)
    count = len(matrix)
    if rank < count or not count:
        raise PanelError(
            f"Only {rank} of the {count} restrictions can be tested. Either some repeat others, or the covariance "
            "has too low a rank, as it has with fewer units than restrictions."
        )
    if np.isinf(df):
        pvalue, distribution = special.chdtrc(count, statistic), f"chi-square({count})"
    else:
        pvalue, distribution = (
            special.fdtrc(count, df, statistic / (count * scale**2)),
            f"{count * scale**2:.4g} x F({count}, {df:.0f})",
        )
    return HypothesisTest("Wald test", null, float(statistic), float(pvalue), distribution)
