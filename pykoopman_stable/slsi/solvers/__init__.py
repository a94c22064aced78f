"""Minimise a loss over the stable matrices.

``dispatch`` picks the solver, and is the place to start. ``one_step`` solves the losses
that are quadratic. ``descent`` runs Levenberg-Marquardt on the others, with steps from
``subspace``. ``direct`` serves nonlinear dictionaries, ``whole_runs`` helps under
``horizon="full"``, and ``adam`` is the paper's recipe.
"""
