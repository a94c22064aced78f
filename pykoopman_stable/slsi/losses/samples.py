"""The pairs of a problem, for the losses that are not quadratic."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.storage import load
from ..compression.summarize import pair_rows
from ..problem import Problem


@dataclass(frozen=True)
class Samples:
    """The pairs of all runs, end to end. ``lengths`` counts those of each run."""

    features: Array
    targets: Array
    steps: Array
    lengths: Array

    def where(self, keep: Array) -> "Samples":
        """Some of the pairs, each as a run of its own."""
        steps = self.steps[keep]
        lengths = np.ones(len(steps), int)
        return Samples(self.features[keep], self.targets[keep], steps, lengths)


def samples_of(problem: Problem) -> Samples:
    record, frame, project = problem.record, problem.frame, problem.basis.project
    parts = []
    for run in record.runs:
        x, y = (None if a is None else project(load(a)) for a in (run.x, run.y))
        u = None if run.u is None else load(run.u)
        assert x is not None
        drive, x, y = pair_rows(x, y, u, record.form, problem.linear, record.step)
        steps = np.ones(len(x))
        if not record.even and run.t is not None and record.form == "series":
            steps = np.diff(run.t) / record.step
        parts.append((drive, x, y, steps))
    drive, x, y, steps = map(np.concatenate, zip(*parts, strict=True))
    return Samples(
        frame.features(x, drive),
        frame.whiten(y)[:, : frame.n_moving],
        steps,
        np.array([len(part[3]) for part in parts]),
    )


def compressed_samples(problem: Problem) -> Samples:
    """The compressed rows, which stand in for the pairs when the steps are even."""
    n_rows = len(problem.features) - problem.n_ridge
    features, targets = problem.features[:n_rows], problem.targets[:n_rows]
    return Samples(features, targets, np.ones(n_rows), np.ones(n_rows, int))
