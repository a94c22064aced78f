"""Damp the modes that outlast the data.

Short windows barely see how fast a slow mode decays, so a descent can leave one at
the boundary by chance. Inputs then drive it ever higher in a long forecast.
"""

from dataclasses import replace

import numpy as np

from ..problem.whitened import Problem
from ..stability.admission import Loss, Pool, is_close
from ..stability.outcome import Outcome
from ..stability.spectrum import clip_generator


def calmed(problem: Problem, loss: Loss, outcome: Outcome) -> Outcome:
    """The fit with no mode slower than the longest run, if that costs little loss."""
    generator, pool = outcome.candidate.generator, Pool(problem, loss, outcome.limit)
    calm = clip_generator(problem, generator, 1 / max(map(len, problem.record.runs)))
    if np.array_equal(calm, generator):
        return outcome
    pool.offer(calm)
    if pool.best is None or not is_close(pool.best.loss, outcome.candidate.loss, 0.1):
        return outcome
    return replace(
        outcome, candidate=pool.best, floor=min(outcome.floor, pool.best.loss)
    )
