"""Diagnose a parametric fit, at each of its training values."""

from collections import Counter
from functools import partial

import numpy as np

from ..core.arrays import Array
from ..core.display import name_list
from ..core.report import Finding
from ..diagnosis.findings import MISSING, examine, growth_finding
from ..slsi.compression.summarize import summarize
from ..slsi.problem import Problem

_REMEDIES = {
    "offset": "Subtract the resting point, or give u a column of ones.",
    "delays": "Add delays, or keep more modes.",
    "inputs": "Shift u by the dead time, or give its earlier rows as further inputs.",
}


def _radius(generator: Array) -> float:
    return float(np.exp(np.linalg.eigvals(generator[:, : len(generator)]).real.max()))


def diagnose_values(parts: list[Problem], generators: Array) -> tuple[Finding, ...]:
    """Each part holds the runs of one value, and has its unconstrained generator."""
    missing, growing = Counter[str](), []
    for part, generator in zip(parts, generators, strict=True):
        glimpse = summarize(part.record, part.linear, glimpsed=True).glimpse
        if glimpse is None or not glimpse.stretches:
            continue
        examined = examine(part, glimpse)
        if examined.wild:
            return (examined.wild,)
        missing.update(examined.missing())
        if growth_finding(examined.stretches, part.record, partial(_radius, generator)):
            growing.append(f"x{part.record.runs[0].label}")
    # Each test may raise a false alarm, and what the model lacks is not rare in p.
    found = [
        (kind, f"{MISSING[kind]} {remedy}")
        for kind, remedy in _REMEDIES.items()
        if 2 * missing[kind] >= len(parts)
    ]
    if growing:
        text = (
            f"The data of {name_list(growing, 5)} seems to really be growing, which a "
            "stable model cannot follow. Fit only a settled part, or leave it out."
        )
        found.append(("growth", text))
    return tuple(found)
