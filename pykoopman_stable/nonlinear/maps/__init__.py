"""Nonlinear models in discrete time: maps from one row's state to the next.

- ``increments``: a regression of the change of measured states on a dictionary.
- ``feedback``: Gaussian bumps that are fed back into the linear system of a History.
- ``refinement``: multiple shooting, which refines either on its simulation error.
- ``state_maps``, ``feedback_maps``: the candidates of each sort that a fit tries.
"""
