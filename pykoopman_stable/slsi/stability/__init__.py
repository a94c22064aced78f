"""Turn any fitted matrix into a certified stable system (steps 3 and 4 of a fit).

``projection`` directs the work. ``spectrum`` moves the eigenvalues into one of the
``regions``, and ``logarithm`` turns the resulting step map into a generator. Each
generator is offered to a ``pool``, which keeps the best one that has a bounded
transient ``growth`` and a ``factorization`` as ``(J - R) Q``.
"""
