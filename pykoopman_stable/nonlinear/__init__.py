"""Nonlinear forecasts that stay bounded: a ``Kernel``, or any use of ``relift``.

A fit first makes the certified linear model. It then fits the nonlinear candidates, and
keeps the one that forecasts held-out rows best. The winner runs under a guard, which
hands over to the linear model outside the region of the training data.

Fitting:
    kinds: Runs a fit, of measured states or over a ``History``. Start here.
    training: The record, in the forms that the candidates need.
    candidates: Fits the candidates for measured states, and reports on them.
    flow, maps: The two sorts of law: in continuous time, and from row to row.
    selection: Cross-validation among them.
    findings: What stands in a law's way, and what its fit shows.

The fitted model:
    dynamics, guard: Forecasts, and what bounds them.
    law: Its equations.
    kernel, saving: The public ``Kernel``, and its form in a file.
    windowed: Any observables, as a quick function of a law's state.
"""
