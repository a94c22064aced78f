"""A fitted law as sums of named terms, and the algebra that expands it to that form."""

from collections import Counter
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, column_norms
from .messages import import_optional


class Factor(NamedTuple):
    """A variable, or a function of some. Terms list their factors by ``place``."""

    place: tuple[int, int]
    name: str


# The first entry of a factor's place: states, then other functions, then inputs.
STATE, FUNCTION, INPUT = range(3)
# The coefficient of each product of factors. The empty product is the constant 1.
Expression = dict[tuple[Factor, ...], float]
UNITY: Expression = {(): 1.0}
KERNEL = "kernel"
# Beside the largest coefficient of an equation, one this small is rounding error.
_ROUNDING = 1e-12
# So is a kernel's share this small, since its Gaussians are nearly dependent.
_LEAST_SHARE = 1e-7
_MOST_PRINTED_TERMS = 24


def variables(names: list[str], group: int) -> list[Expression]:
    """Make an expression of each name. ``group`` is ``STATE``, ``INPUT``, and so on."""
    return [{(Factor((group, k), name),): 1.0} for k, name in enumerate(names)]


def standardise(
    expressions: list[Expression], centre: Array, scale: Array
) -> list[Expression]:
    """Give ``(expression - centre) / scale`` for each expression."""
    results = []
    for expression, middle, size in zip(expressions, centre, scale, strict=True):
        if middle:
            expression = expression | {(): expression.get((), 0.0) - middle}
        results.append({term: value / size for term, value in expression.items()})
    return results


def multiply(*expressions: Expression) -> Expression:
    """Expand the product of any number of expressions."""
    result = UNITY
    for expression in expressions:
        expanded: Expression = {}
        for left, a in result.items():
            for right, b in expression.items():
                term = tuple(sorted(left + right))
                expanded[term] = expanded.get(term, 0.0) + a * b
        result = expanded
    return result


def tabulate(expressions: list[Expression]) -> tuple[list[str], Array]:
    """List the terms of some expressions, by rising degree.

    Returns:
        The terms' names, such as ``"x0^2 x1"``, and the coefficient of each term in
        each expression, shape (n_terms, n_expressions).
    """
    terms = {term for expression in expressions for term in expression}
    rows = {term: k for k, term in enumerate(sorted(terms, key=lambda t: (len(t), t)))}
    table = np.zeros((len(rows), len(expressions)), complex)
    for column, expression in enumerate(expressions):
        for term, value in expression.items():
            table[rows[term], column] = value
    return [*map(_term_name, rows)], table if table.imag.any() else table.real


def _term_name(term: tuple[Factor, ...]) -> str:
    powers = Counter(term).items()
    return " ".join(f.name + (f"^{n}" if n > 1 else "") for f, n in powers) or "1"


class Term(NamedTuple):
    """One row of ``Equations.to_pandas``."""

    output: str
    term: str
    coefficient: Any
    error: float


@dataclass(frozen=True, repr=False)
class Equations:
    """A fitted law, in the names and units of the training data.

    Get it from :meth:`StableKoopman.equations`. It prints as one equation for each
    state, with three significant digits. ``x' = ...`` is a rate, per unit of the
    model's time, and ``x[k+1] = ...`` is the next row of a map.
    """

    _outputs: tuple[str, ...]
    _terms: tuple[Term, ...]
    _is_map: bool

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each term of each equation.

        Its columns are ``output``, ``term``, ``coefficient`` and ``error``. Terms are
        named as in ``"1"``, ``"x0"``, ``"x0^2 x1"`` and ``"x0 u0"``. ``error`` is the
        standard error of a flow's coefficient, given that these are the true terms,
        and otherwise NaN.

        The Gaussians of a :class:`Kernel` are one row, with the term ``"kernel"``. Its
        ``coefficient`` is the share of the rate, or of a map's change over a step, that
        the other terms leave to them, from 0 to 1. Where it is large, those terms are a
        rough summary, and not the law.
        """
        return import_optional("pandas").DataFrame([*self._terms], columns=Term._fields)

    def _lines(self) -> list[str]:
        by_output: dict[str, list[Term]] = {output: [] for output in self._outputs}
        for term in self._terms:
            by_output[term.output].append(term)
        mark = "[k+1]" if self._is_map else "'"
        return [f"{name}{mark} = {_sum_text(row)}" for name, row in by_output.items()]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return f'<pre style="white-space:pre-wrap">{escape(repr(self))}</pre>'


def make_equations(
    outputs: list[str],
    terms: list[str],
    coefficients: Array,
    *,
    errors: Array | None = None,
    kernel_shares: Array | None = None,
    is_map: bool = False,
) -> Equations:
    """Collect the terms whose coefficients are not zero.

    Args:
        coefficients, errors: Shape (n_terms, n_outputs).
        kernel_shares: Shape (n_outputs,), with 0 where there is no kernel part.
    """
    errors = np.full(coefficients.shape, np.nan) if errors is None else errors
    rows = []
    for k, output in enumerate(outputs):
        for j in np.flatnonzero(coefficients[:, k]):
            value = coefficients[j, k].item()
            rows.append(Term(output, terms[j], value, float(errors[j, k])))
        if kernel_shares is not None and kernel_shares[k] > _LEAST_SHARE:
            rows.append(Term(output, KERNEL, float(kernel_shares[k]), np.nan))
    return Equations(tuple(outputs), tuple(rows), is_map)


def separate_kernel(
    regressors: Array, expressions: list[Expression], weights: Array
) -> tuple[Array, Array]:
    """Move to the named terms whatever they can express of a kernel's part.

    Wide Gaussians are nearly linear, so a ridge splits a slope between them and the
    states at will. Afterwards the kernel is the least-squares remainder.

    Args:
        regressors: Their values at some typical points, shape (k, N).
        expressions: For each regressor; empty for the kernel's.
        weights: Shape (N, d).

    Returns:
        The new weights of the named regressors, shape (N, d), and the norm of the
        remainder over that of the whole, shape (d,).
    """
    is_named = np.array([bool(expression) for expression in expressions], bool)
    if is_named.all():
        return weights, np.zeros(weights.shape[1])
    named, part = regressors[:, is_named], regressors[:, ~is_named] @ weights[~is_named]
    sizes, moved = column_norms(named), weights * is_named[:, None]
    gained = np.linalg.lstsq(named / sizes, part, rcond=None)[0] / sizes[:, None]
    moved[is_named] += gained
    remainder = np.linalg.norm(part - named @ gained, axis=0)
    return moved, remainder / column_norms(regressors @ weights)


def _sum_text(terms: list[Term]) -> str:
    """Write the right-hand side of one equation."""
    kernel = [term for term in terms[-1:] if term.term == KERNEL]
    named = terms[: len(terms) - len(kernel)]
    largest = max((abs(term.coefficient) for term in named), default=0)
    named = [term for term in named if abs(term.coefficient) > _ROUNDING * largest]
    parts = [_term_text(term) for term in named[:_MOST_PRINTED_TERMS]]
    if len(named) > len(parts):
        parts.append(f"+ ({len(named) - len(parts)} more terms)")
    parts += [f"+ kernel ({100 * term.coefficient:.3g}% share)" for term in kernel]
    text = " ".join(parts) or "+ 0"
    return text[2:] if text[0] == "+" else "-" + text[2:]


def _term_text(term: Term) -> str:
    """Write a term with its sign, as in ``"- 0.500 x0"``."""
    value, name = term.coefficient, "" if term.term == "1" else f" {term.term}"
    if isinstance(value, complex):
        return f"+ ({value:.3g}){name}"
    digits = f"{abs(value):#.3g}".removesuffix(".")
    return f"{'-' if value < 0 else '+'} {digits}{name}"
