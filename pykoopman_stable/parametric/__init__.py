"""One model over a range of parameters ``p``, with polynomial ``A(p)`` and ``B(p)``.

``estimator`` is the public class. ``fit`` fits all the coefficients at once and chooses
the degree, with the steps of ``joint``. The polynomial itself is not constrained.
``family`` stores it, and projects its value at any ``p`` onto the stable systems.
``slsi/__init__.py`` explains the terms and the shapes.
"""
