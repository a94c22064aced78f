"""A pysindy feature library as a pykoopman observable.

A library does not say which of its terms are the states themselves. That is found out
by evaluating it at probe points.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, Self

import numpy as np
from pykoopman.observables._base import BaseObservables
from sklearn.utils.validation import check_is_fitted

from ..core.arrays import Array
from ..core.checks import as_finite_rows
from ..core.messages import import_optional
from ..core.storage import sample_rows
from ..reading.shapes import make_record
from .dictionaries import feature_names


def evaluate_library(library: Any, rows: Array) -> Array:
    """Evaluate a fitted library at k rows, and return shape (k, n_terms).

    Raises:
        ValueError: If the library fails, or does not give one row for each row.
    """
    problem = (
        f"{type(library).__name__} could not be evaluated sample by sample. Libraries "
        "that differentiate or integrate over a grid cannot be used"
    )
    try:
        with np.errstate(all="ignore"):
            terms = np.asarray(library.transform(rows.copy()))
    except Exception as error:  # each library, and each user function, has its own
        raise ValueError(f"{problem}. It raised {error!r}.") from error
    if terms.ndim != 2 or len(terms) != len(rows):
        raise ValueError(f"{problem}. It turned shape {rows.shape} into {terms.shape}.")
    return terms


def probe_points(width: int) -> Array:
    """Return fixed random rows of both signs, with sizes from 1e-15 to 1e15.

    The range tells a state from a function that equals it in part, such as a clip.
    """
    rng = np.random.default_rng(0)
    powers = np.repeat([0, 0, 0, *range(-15, 16, 3)], 8)[:, None]
    return rng.normal(size=(len(powers), width)) * 10.0**powers


def match_terms_to_states(terms: Array, states: Array) -> Array:
    """Return, for each term, the state that it equals in every row, or else -1.

    ``terms`` has shape (k, n_terms), and ``states`` has shape (k, n).
    """
    with np.errstate(all="ignore"):
        nearest = np.array([abs(states[0] - value).argmin() for value in terms[0]], int)
        same = np.isclose(terms, states[:, nearest], rtol=1e-12, atol=0).all(axis=0)
    return np.where(same, nearest, -1)


def _nested_libraries(part: Any) -> Iterator[Any]:
    """Yield a library and all those nested in it."""
    if isinstance(part, list | tuple):
        for member in part:
            yield from _nested_libraries(member)
    elif hasattr(part, "get_feature_names") and not isinstance(part, type):
        yield part
        yield from _nested_libraries(list(vars(part).values()))


def _make_picklable(library: Any) -> None:
    """Replace the lambdas that name the terms of an unnamed ``CustomLibrary``."""
    for part in _nested_libraries(library):
        names = getattr(part, "function_names", None)
        if names is not None and all(
            str(getattr(name, "__module__", "")).startswith("pysindy.")
            for name in names
        ):
            slots = (["{}"] * call.__code__.co_argcount for call in part.functions)
            part.function_names = [
                f"f{index}({','.join(slot)})".format for index, slot in enumerate(slots)
            ]


def _libraries_without_params(library: Any) -> list[Any]:
    """List the parts whose ``get_params`` raises: pysindy 2.1's ``CustomLibrary``."""
    return [
        part
        for part in _nested_libraries(library)
        if hasattr(part, "get_params")
        and hasattr(part, "functions")
        and not hasattr(part, "library_functions")
    ]


class SINDyObservables(BaseObservables):
    """The states, followed by the other terms of a pysindy feature library.

    The states come first whether or not the library holds them, so predictions read
    them back exactly, and none appears twice.

    Args:
        library: Any library that works sample by sample, such as
            ``PolynomialLibrary(2) + FourierLibrary()``. It is copied, not changed.

    Attributes:
        library_: The fitted copy.
        terms_: The library's columns that follow the states, shape (k,).
        measurement_matrix_: From the output to the states, shape (n, n + k).
    """

    __module__ = "pykoopman_stable"
    include_state = True
    n_consumed_samples = 0

    def __init__(self, library: Any) -> None:
        import_optional("pysindy")
        self.library = library

    def fit(self, x: Any, y: Any = None) -> Self:
        """Fit a copy of the library, and find which of its terms are not states.

        Args:
            x: States in rows, shape (N, n), or a list of runs.
            y: Ignored.

        Returns:
            The observables themselves.
        """
        base = import_optional("pysindy.feature_library.base").BaseFeatureLibrary
        if not isinstance(self.library, base):
            raise TypeError(
                "library must be a pysindy feature library, such as "
                f"pysindy.PolynomialLibrary(2), not {self.library!r}."
            )
        record = make_record(x)
        n = record.n_features
        rows = as_finite_rows(sample_rows(record.states()), n, "x")
        library = deepcopy(self.library)
        library.fit(rows.copy())
        _make_picklable(library)
        evaluate_library(
            library, rows[:1]
        )  # one that needs neighbouring rows fails here
        try:
            points = probe_points(n)
            terms = evaluate_library(library, points)
        except ValueError:  # a user's function may refuse points far from the data
            points, terms = rows, evaluate_library(library, rows)
        self.library_ = library
        self.terms_ = np.flatnonzero(match_terms_to_states(terms, points) < 0)
        self.n_input_features_ = n
        self.n_output_features_ = n + len(self.terms_)
        self.measurement_matrix_ = np.eye(n, self.n_output_features_)
        return self

    def transform(self, x: Any) -> Any:
        """The states and terms of each row, shape ``(N, n_output_features_)``."""
        check_is_fitted(self, "library_")
        if isinstance(x, list) and x and np.ndim(x[0]) == 2:
            return [self.transform(run) for run in x]
        rows = as_finite_rows(x, self.n_input_features_, "x")
        lifted: Array = np.hstack(
            [rows, evaluate_library(self.library_, rows)[:, self.terms_]]
        )
        if not np.isfinite(lifted).all():
            row, column = np.argwhere(~np.isfinite(lifted))[0]
            raise ValueError(
                f"The term {self.get_feature_names()[column]} is "
                f"{lifted[row, column]} at the state {rows[row]}."
            )
        return lifted

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """The names of the states, then the library's own for its other terms."""
        check_is_fitted(self, "library_")
        states = feature_names(input_features, self.n_input_features_)
        names = self.library_.get_feature_names(list(states))
        return states + [str(names[column]) for column in self.terms_]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, also where the library cannot list its own."""
        if not _libraries_without_params(self.library):
            return super().get_params(deep)
        library = deepcopy(self.library)
        for part in _libraries_without_params(library):
            part.library_functions = part.functions
        return {"library": library}

    def set_params(self, **params: Any) -> Self:
        """Set parameters, those of the library too."""
        # The library that get_params shows may be a readable copy, which then serves.
        self.library = self.get_params(deep=False)["library"]
        super().set_params(**params)
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(deepcopy(self.library))
