"""A dictionary of Gaussian functions that are placed and sized from the data."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Annotated, Any, Self

import numpy as np
from pykoopman.observables._base import BaseObservables
from scipy.spatial.distance import cdist
from sklearn.utils.validation import check_is_fitted

from ..core.arrays import Array
from ..core.checks import as_finite_rows, is_number, require_finite
from ..core.equations import UNITY, standardise
from ..core.runs import Record
from ..core.saving.declarations import POSITIVE, Inline, Shape, saved_part
from ..core.saving.pickling import Portable
from ..core.scaling import Scaling
from ..core.storage import is_complex, load
from ..history.observable import History
from ..observables.dictionaries import (
    feature_names,
    get_lag,
    lifted_names,
    transform_to_array,
)
from ..observables.pod import POD, fit_copy_to_record
from ..observables.terms import Expansion, expand_features
from ..reading.shapes import make_record

MAX_FEATURES = 1000
_AUTO_FEATURES = 200
# The centres are picked from this many rows, spread over a sample of this many numbers.
_MOST_SITES, _MOST_NUMBERS = 2**13, 2**19
# Mixtures of the functions that are weaker than this are rounding error.
_WEAKEST = 1e-12


@saved_part("Gaussians")
@dataclass(frozen=True)
class Gaussians:
    """The standardised state, then mixtures of ``exp(-|z - centre|^2 / (2 width^2))``.

    The mixtures are orthonormal under the kernel's own norm, the smoothest first. A
    ridge on them is therefore kernel ridge regression, in Nystroem's approximation.

    Attributes:
        scaling: From the d columns of a row to z.
        centres: Shape (n_centres, d), in the units of z.
        mixing: ``V diag(values)^(-1/2)``, from the eigenpairs of the centres' kernel
            matrix; shape (n_centres, n_mixtures).
    """

    scaling: Annotated[Scaling, Inline()]
    centres: Annotated[Array, Shape("n_centres", "n_columns")]
    width: Annotated[float, POSITIVE]
    mixing: Annotated[Array, Shape("n_centres", None)]

    def _bumps(self, points: Array) -> Array:
        """Each Gaussian at each standardised point, shape (N, n_centres)."""
        return np.exp(cdist(points, self.centres, "sqeuclidean") / (-2 * self.width**2))

    def __call__(self, rows: Array) -> Array:
        """The features of rows (N, d), shape (N, d + n_mixtures)."""
        points = self.scaling.apply(rows)
        return np.concatenate([points, self._bumps(points) @ self.mixing], axis=1)

    def with_width(self, width: float, keep_all: bool) -> "Gaussians":
        """Change the width. Unless asked to ``keep_all``, drop mixtures that vanish."""
        found = replace(self, width=width)
        values, vectors = np.linalg.eigh(found._bumps(self.centres))
        kept = (values > _WEAKEST * values[-1]) | keep_all
        values = np.maximum(values[kept], _WEAKEST * values[-1])
        # Signs are fixed by the first centre, so that rounding cannot flip them.
        mixing = vectors[:, kept] * np.copysign(values**-0.5, vectors[0, kept])
        return replace(found, mixing=np.ascontiguousarray(mixing[:, ::-1]))


def _farthest_points(points: Array, count: int) -> Array:
    """Pick up to ``count`` points that cover the others (greedy k-centre).

    The first is nearest the mean, and each later one is the farthest from all so far.
    Distances are rounded, so that the units of the data cannot break a tie.
    """
    chosen = [int((points**2).sum(axis=1).round(9).argmin())]
    distances = np.full(len(points), np.inf)
    while len(chosen) < count:
        latest = cdist(points, points[chosen[-1:]], "sqeuclidean")[:, 0]
        distances = np.minimum(distances, latest.round(9))
        if not distances.max():
            break
        chosen.append(int(distances.argmax()))
    return points[chosen]


class Kernel(Portable, BaseObservables):
    """The state, and bounded radial functions of it, with nothing to tune.

    The state is standardised, so units and offsets do not change the result. In a
    :class:`StableKoopman`, forecasts follow a nonlinear flow or map if that
    validates. In the stock ``pk.Koopman``, a constant 1 comes last, for the offsets.

    The default regressor of a ``StableKoopman`` has ``alpha="auto"`` here, or over a
    :class:`History` ``horizon="auto"``. A regressor that you pass replaces it, so write
    ``StableLSI(alpha="auto", ...)`` to change its other options only.

    Args:
        of: What to apply first: ``POD``, delays or another dictionary. Over a
            :class:`History`, the functions feed back into its linear system, along
            directions that are learned.
        n_features: How many radial functions; at most 1,000. ``"auto"`` places up to
            200, and keeps the mixtures of them that differ; over a ``History``, up
            to 10.
        width: Theirs, in standard deviations of the state. ``"auto"`` lets a
            ``StableKoopman`` choose the one that explains a step best.

    Attributes:
        width_: The width in use.
        measurement_matrix_: From the output back to the measured states.
    """

    __module__ = "pykoopman_stable"
    include_state = False

    def __init__(
        self,
        of: Any = None,
        n_features: int | str = "auto",
        width: float | str = "auto",
    ) -> None:
        self.of = of
        self.n_features = n_features
        self.width = width

    @property
    def _why_not_nested(self) -> str | None:
        return getattr(self.of, "_why_not_nested", None)

    def fit(self, x: Any, y: Any = None) -> Self:
        """Place the functions among the rows of ``x``, shape (N, n), or of its runs."""
        return fit_kernel(self, make_record(x), False)

    def transform(self, x: Any) -> Any:
        """The features of each row that has a whole past."""
        check_is_fitted(self, "width_")
        if wraps_history(self):
            return self.of.transform(x)
        if isinstance(x, list) and x and np.ndim(x[0]) == 2:
            return [self.transform(run) for run in x]
        rows = as_finite_rows(x, self.n_input_features_, "x")
        _require_real(rows)
        return kernel_features(self, transform_to_array(self._inner, rows))

    def inverse(self, y: Any) -> Array:
        """The measured states of each row of the output."""
        if wraps_history(self):
            return np.asarray(self.of.inverse(y))
        states: Array = super().inverse(y) + self._offset
        return states

    def get_feature_names(self, input_features: Any = None) -> list[str]:
        """The names of the standardised state, then ``k0``, ``k1``, and so on."""
        check_is_fitted(self, "width_")
        if wraps_history(self):
            return list(self.of.get_feature_names(input_features))
        names = feature_names(input_features, self.n_input_features_)
        names = names if self._inner is None else lifted_names(self._inner, names)
        names = [f"z({name})" for name in names]
        names += [f"k{index}" for index in range(self._gaussians.mixing.shape[1])]
        return names + ["1"] * (self.n_output_features_ - len(names))


def _require_real(rows: Any) -> None:
    if is_complex(rows):
        raise ValueError("Kernel takes real data. Give the two parts as columns.")


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def checked_settings(kernel: Kernel) -> tuple[int | None, float | None]:
    """``n_features`` and ``width``, checked, with None for ``"auto"``."""
    count: Any = None if _is_auto(kernel.n_features) else kernel.n_features
    width: Any = None if _is_auto(kernel.width) else kernel.width
    is_count = is_number(count) and isinstance(count, Integral) and int(count) > 0
    if not (_is_auto(kernel.n_features) or (is_count and count <= MAX_FEATURES)):
        raise ValueError(
            f'n_features must be "auto" or an integer from 1 to the limit of '
            f"{MAX_FEATURES}, not {kernel.n_features!r}."
        )
    if not (_is_auto(kernel.width) or (is_number(width) and 1e-6 < width < 1e6)):
        raise ValueError(f'width must be "auto" or a positive number, not {width!r}.')
    return count, width


def get_gaussians(kernel: Kernel) -> Gaussians:
    """Return the Gaussians of a fitted kernel."""
    return kernel._gaussians


def set_gaussians(kernel: Any, inner: Any, gaussians: Gaussians, centred: bool) -> Any:
    """Give ``kernel`` its fitted attributes, and return it.

    Args:
        inner: The fitted observables that come first, or None.
        centred: Whether the model has an intercept. If not, a constant feature comes
            last, through which ``measurement_matrix_`` restores the means.
    """
    back = (
        np.eye(gaussians.scaling.n_columns)
        if inner is None
        else inner.measurement_matrix_
    )
    offset = gaussians.scaling.centre[None]
    offset = (offset if inner is None else np.asarray(inner.inverse(offset)))[0]
    C = np.pad(back * gaussians.scaling.scale, ((0, 0), (0, gaussians.mixing.shape[1])))
    kernel.measurement_matrix_ = C if centred else np.column_stack([C, offset])
    kernel._inner = inner
    kernel._gaussians = gaussians
    kernel._offset = offset * centred
    kernel.n_input_features_, kernel.n_output_features_ = (
        kernel.measurement_matrix_.shape
    )
    kernel.width_, kernel.n_consumed_samples = gaussians.width, get_lag(inner)
    return kernel


def kernel_features(kernel: Kernel, rows: Array) -> Array:
    """The features of rows that ``of`` has been applied to, with any constant last."""
    found = kernel._gaussians(rows)
    has_constant = kernel.n_output_features_ > found.shape[1]
    return np.column_stack([found, np.ones(len(found))]) if has_constant else found


def fit_kernel(kernel: Any, record: Record, centred: bool) -> Any:
    """Fit any inner observables of ``kernel``, and place Gaussians among their rows.

    The default width is ``sqrt(d / 2)``, half the typical distance between two rows of
    d standardised columns.
    """
    count, width = checked_settings(kernel)
    for run in record.runs:
        _require_real(run.x)
    inner = fit_copy_to_record(kernel.of, record, centred)
    lag, most = get_lag(inner), max(_MOST_NUMBERS // record.n_features, _MOST_SITES)
    runs = [run for run in record.sampled(most).states() if len(run) > lag]
    if not runs:
        raise ValueError(f"Too few samples: no run has more than {lag} rows.")
    rows = np.vstack([transform_to_array(inner, load(run)) for run in runs])
    rows = rows[:: 1 + len(rows) // _MOST_SITES]
    require_finite(rows, "x")
    scaling = Scaling.fit([rows])
    count = count or int(np.clip(len(rows) // 4, 1, _AUTO_FEATURES))
    centres = _farthest_points(scaling.apply(rows), count)
    width = width or np.sqrt(rows.shape[1] / 2)
    gaussians = Gaussians(scaling, centres, width, centres[:, :0])
    keep_all = kernel.n_features != "auto"
    return set_gaussians(
        kernel, inner, gaussians.with_width(float(width), keep_all), centred
    )


def ends_in_kernel(observables: Any) -> bool:
    """Whether the observables are a ``Kernel``, perhaps inside a ``POD``."""
    last = observables.observables if isinstance(observables, POD) else observables
    return isinstance(last, Kernel)


def wraps_history(observables: Any) -> bool:
    """Whether this is a ``Kernel`` over a ``History``."""
    return isinstance(observables, Kernel) and isinstance(observables.of, History)


@expand_features.register
def _(observables: Kernel, names: list[str]) -> Expansion:
    inner, gaussians = (
        expand_features(observables._inner, names),
        observables._gaussians,
    )
    scaling = gaussians.scaling
    centre = scaling.centre * [bool(feature) for feature in inner.features]
    features = standardise(inner.features, centre, scaling.scale)
    features += [{}] * gaussians.mixing.shape[1]
    features += [UNITY] * (observables.n_output_features_ - len(features))
    typical = kernel_features(observables, scaling.invert(gaussians.centres))
    return inner._replace(features=features, typical=typical)
