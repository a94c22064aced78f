"""Damp the modes that outlast the data.

Short windows barely see how fast a slow mode decays, so a descent can leave one at
the boundary by chance. Inputs then drive it ever higher in a long forecast.
"""

from dataclasses import replace

import numpy as np

from .outcome import Outcome
from .pool import Loss, Pool, is_close
from .problem import Problem
from .regions import HalfPlane
from .spectrum import Spectrum
from .tensors import to_numpy


def calmed(problem: Problem, loss: Loss, outcome: Outcome) -> Outcome:
    """The fit with no mode slower than the longest run, if that costs little loss."""
    generator = outcome.candidate.generator
    order, rate = len(generator), 1 / max(map(len, problem.record.runs))
    spectrum = Spectrum(problem.tensor(generator[:, :order]))
    if spectrum.values.real.max() <= -rate:
        return outcome
    square = to_numpy(spectrum.clipped(HalfPlane(rate, np.isrealobj(generator))))
    pool = Pool(problem, loss, outcome.limit)
    pool.offer(np.hstack([square, generator[:, order:]]))
    if pool.best is None or not is_close(pool.best.loss, outcome.candidate.loss, 0.1):
        return outcome
    return replace(
        outcome, candidate=pool.best, floor=min(outcome.floor, pool.best.loss)
    )
