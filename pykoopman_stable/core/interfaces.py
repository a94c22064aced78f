"""The two halves of a fitted model: a state from a past, and how that state moves.

Shapes use n for the measured states (the outputs), m for the inputs, N for the lifted
states and r for the states of the linear system. Samples are rows. ``u`` always exists,
with no columns if there are no inputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from .arrays import Array
from .probes import LEADS, Probe
from .runs import Record, Run, Series

if TYPE_CHECKING:
    from .linear import LinearDynamics
    from .model import Model, Prediction


class Origin(NamedTuple):
    """The row of a past from which a forecast starts, and the state there.

    Attributes:
        state: Shape (N,) from an estimator, and (r,) from a ``Model``.
        covariance_root: Rows whose Gram matrix is the covariance of ``state``, due to
            a short past or to holes in it. There are none if it is known exactly.
    """

    row: int
    state: Array
    covariance_root: Array


class Start(NamedTuple):
    """Linear states, shape (k, r), with the rows that they were estimated from.

    The states are those at the last k rows of ``x`` and ``u``.
    """

    x: Array
    u: Array
    states: Array


class Rollout(NamedTuple):
    """The outputs at the rows after a past, shape (n_steps, n).

    Attributes:
        elapsed: The time from the origin to each row, shape (n_steps,).
        outside: Which rows left the region of a nonlinear model, if it has one.
        deviation: Computes the standard deviations, shape (n_steps, n), of what this
            forecast may miss beyond the errors seen on held-out rows. Only intervals
            need them, so they are not computed in advance.
    """

    values: Array
    elapsed: Array
    outside: Array | None = None
    deviation: Callable[[], Array] | None = None


class PhaseSpace(NamedTuple):
    """A model's law on its d variables: the measured states, or their POD modes.

    Attributes:
        names: Those of the variables.
        from_outputs: From rows of the measured states to rows of the variables.
        rate: From rows of the variables and of the inputs to their rates of change.
        step: For a map, the time over which ``rate`` is an average; otherwise 0.
        region: The lower and upper bounds within which a nonlinear law is used, shape
            (2, d); None for a linear model.
        rest: A typical value of the variables and then of the inputs, shape (d + m,).
    """

    names: list[str]
    from_outputs: Callable[[Array], Array]
    rate: Callable[[Array, Array], Array]
    step: float
    region: Array | None
    rest: Array


class StateEstimator(ABC):
    """Makes the lifted state from the measured outputs and the inputs.

    Attributes:
        observables: The fitted pykoopman observables.
        takes_any_past: Whether it reads a past of any length, with its inputs, on even
            steps. If not, it reads the last ``lag + 1`` whole rows of the outputs.
        filters_noise: Whether its state averages out the noise of the sensors.
    """

    observables: Any
    takes_any_past: ClassVar[bool] = False
    filters_noise: ClassVar[bool] = False

    @cached_property
    def lag(self) -> int:
        """How many rows before its own one a state is made from."""
        return int(getattr(self.observables, "n_consumed_samples", 0))

    @abstractmethod
    def lift(self, x: Array, u: Array) -> Array:
        """The lifted state at each row with a whole past, shape (len(x) - lag, N)."""

    @abstractmethod
    def origin(self, past: Series) -> Origin:
        """Find the last row of an ``aligned`` past that a forecast can start from."""

    @property
    def fills_holes(self) -> bool:
        """Whether ``repaired`` takes runs with missing cells. If not, they are cut."""
        return False

    def repaired(self, record: Record) -> Record:
        """Make runs whole in the way that the fit did, to check the model on them."""
        return record

    def aligned(self, model: "Model", past: Series) -> Series:
        """Bring a user's past into the form that ``origin`` reads."""
        return past

    def forecast(self, model: "Model", past: Series) -> "Prediction":
        """Forecast the rows after a user's past, by ``model`` or by a fallback."""
        return model.rollout(past)

    @property
    def fallbacks(self) -> "tuple[Model, ...]":
        """Other models, which ``forecast`` uses for some pasts."""
        return ()

    def with_fallbacks(self, models: "Sequence[Model]") -> "StateEstimator":
        """A copy with these in place of its ``fallbacks``."""
        return self

    def saved_parts(self) -> dict[str, Any]:
        """Its declared parts beyond the observables, by their keys in a file."""
        return {}


class Dynamics(ABC):
    """Advances a state under the inputs, and gives the outputs in the user's units.

    Attributes:
        leads: The numbers of steps ahead at which its errors are measured.
        needs_even_steps: Whether it only takes whole steps of the system's ``dt``.
        errors_fall_at_first: Whether its first state is rougher than its steps, so
            that an interval may narrow over the first leads.
    """

    leads: ClassVar[Array] = LEADS
    needs_even_steps: ClassVar[bool] = False
    errors_fall_at_first: ClassVar[bool] = False

    @abstractmethod
    def step(self, start: Start, u: Array, durations: Array | None = None) -> Array:
        """The outputs one step after each of k states, shape (k, n).

        Args:
            u: The inputs at the states' rows and at the next one, shape (k + 1, m).
            durations: How long each step lasts, shape (k,); by default ``dt``.
        """

    @abstractmethod
    def rollout(self, start: Start, u: Array, times: Array, first: int) -> Rollout:
        """Follow one state from ``times[0]``, with a row of ``u`` for each time.

        The result has the rows from ``times[first]`` on.
        """

    @abstractmethod
    def errors(
        self, starts: list[Start], runs: list[Run], probes: list[Probe]
    ) -> list[Array]:
        """The truth less the forecasts of each probe, shape (origin, lead, n).

        Each run begins at the row of its start's first state, and its other rows are
        the probe's stretch. The start has a state for each row up to the last origin.
        """

    @abstractmethod
    def around(self, linear: "LinearDynamics") -> "Dynamics":
        """The same dynamics, beside an equivalent linear model."""

    def saved_parts(self) -> dict[str, Any]:
        """Its declared parts beyond the linear model, by their keys in a file."""
        return {}
