"""Observables: the functions that lift measured states, as in EDMD.

"The host" is pykoopman. Its observables have ``fit``, ``transform`` and ``inverse``,
and a ``measurement_matrix_`` that takes the lifted state back to the measured one.

Modules:
    dictionaries: Fit, name and evaluate any observables, the host's included.
    pod: The public ``POD``, for wide data.
    polynomial: The public ``Polynomial``.
    sindy: The public ``SINDyObservables``, around a pysindy library.
    saving: The form of each of these in a file.

``History`` and ``Kernel`` have rooms of their own.
"""
