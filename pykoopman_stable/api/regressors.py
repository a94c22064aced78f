"""The stable regressor and its unconstrained baseline."""

from typing import Any

from .base_regressor import BaseLSI


class StableLSI(BaseLSI):
    """A continuous-time linear model that is stable by construction.

    It fits ``dx/dt = A x + B u`` with ``A = (J - R) Q``. Use it where ``EDMD`` or
    ``EDMDc`` would go, or alone. A fit returns a certified model or raises.

    Passed to a :class:`StableKoopman`, it replaces that model's default regressor,
    which has ``horizon="auto"`` for a :class:`History` and ``alpha="auto"`` for a
    :class:`Kernel`. Name those here to keep them.

    Args:
        svd_rank: As in EDMD: -1, 1.0 or None keeps all above the numerical rank,
            0 uses the optimal threshold, a fraction keeps that share of the
            energy, and an integer is a rank. The order may be at most 2,000.
        horizon: How many steps the loss simulates. ``"full"`` takes whole runs and
            fits their initial states. ``"auto"`` chooses on held-out data.
        decay_rate: Every mode but a constant decays at least this fast, per unit
            of time.
        max_growth: A bound on how far the free response of the training states may
            grow. ``"auto"`` keeps a stable least-squares model as it is, and
            otherwise allows at least 10. None lifts the bound.
        alpha: The weight of a ridge penalty on the one-step matrices (on ``A`` and
            ``B`` in derivative form), added to the sum of squared residuals.
            ``"auto"`` chooses it by held-out forecasts; see ``report_.alpha``.
        integrator: ``"exact"`` for the matrix exponential, or ``"rk4"``.
        solver: ``"auto"``, or ``"adam"`` for the paper's optimiser.
        input_hold: ``"zoh"`` holds each input until the next sample; ``"linear"``
            joins the samples by straight lines.
        device: The torch device of the solver's tensors.
        random_state: Seeds Adam's start, and the randomised POD of very wide data.
        verbose: Show a progress bar.
        differentiator: A differentiation object of pysindy or pykoopman. With one,
            the derivative form is fitted to its estimates.
        max_iter: The most iterations in each stage of the solver. None allows a few
            hundred (fewer above order 100), or 20,000 for Adam. The guarantee holds
            at any value.
        tol: A stage stops when its loss improves by less than about this share.
        invariants: Weights ``c``, shape (k, n) or (n,), for which ``c @ x`` stays
            constant in every free response. Inputs may add to it.
        energy: A positive definite ``Q``, shape (n, n), or its diagonal, for which
            ``x @ Q @ x`` never rises in a free response. The loss is in that norm.
        lossless: No mode decays, beyond the certificate's margin. The given
            ``energy``, or else a learned one, is then conserved.
    """

    __module__ = "pykoopman_stable"
    # Released pickles lack these.
    invariants = energy = None
    lossless = False

    def __init__(
        self,
        svd_rank: float | None = -1,
        *,
        horizon: int | str = 1,
        decay_rate: float = 0.0,
        max_growth: float | str | None = "auto",
        alpha: float | str = 0.0,
        integrator: str = "exact",
        solver: str = "auto",
        input_hold: str = "zoh",
        device: Any = "cpu",
        random_state: Any = 0,
        verbose: bool = False,
        differentiator: Any = None,
        max_iter: int | None = None,
        tol: float = 1e-5,
        invariants: Any = None,
        energy: Any = None,
        lossless: bool = False,
    ) -> None:
        self._keep(locals())


class LSI(BaseLSI):
    """The same model without the constraint: the paper's baseline.

    It may be unstable, and then ``system_.verify()`` is False. The arguments are
    those of :class:`StableLSI`, less ``decay_rate``, ``max_growth`` and the physics.
    """

    __module__ = "pykoopman_stable"
    _stable = False

    def __init__(
        self,
        svd_rank: float | None = -1,
        *,
        horizon: int | str = 1,
        alpha: float | str = 0.0,
        integrator: str = "exact",
        solver: str = "auto",
        input_hold: str = "zoh",
        device: Any = "cpu",
        random_state: Any = 0,
        verbose: bool = False,
        differentiator: Any = None,
        max_iter: int | None = None,
        tol: float = 1e-5,
    ) -> None:
        self._keep(locals())
