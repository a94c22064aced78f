"""Nonlinear forecasts that stay bounded: a ``Kernel``, or any use of ``relift``.

A fit (``kinds``) first makes the certified linear model. It then fits the nonlinear
candidates of ``maps``, and ``selection`` keeps the one that forecasts held-out rows
best. ``dynamics`` runs the winner under the ``guard``, which hands over to the linear
model outside the region of the training data.
"""
