"""Stable linear system identification (sLSI), the method behind this package.

It fits ``dx/dt = A x + B u`` to data, over the matrices of the form ::

    A = (J - R) Q,    J = -J^H,    R >= 0,    Q > 0.

Without inputs, the energy ``x^H Q x / 2`` of such a system changes at the rate
``-(Q x)^H R (Q x)``, so it never rises. Every stable matrix can be written in this way,
so the form excludes only the unstable ones. The method is due to Goyal, Pontes Duff and
Benner (arXiv:2301.10060), who train the three factors by Adam. The default solver here
works on the eigenvalues of ``A``, and finds the factors last.

Start reading at ``driver.solve``. A fit takes these steps:

1. Compress (``preparation``, ``compression``). One pass reduces the pairs of samples to
   a small factor with the same Gram matrix. The factor gives the model's basis.
2. Whiten and solve (``frame``, ``problem``, ``solvers.one_step``). Least squares gives
   the map over one step. If that meets every constraint, step 3 is skipped.
3. Correct the spectrum (``stability.projection``, ``stability.spectrum``). The
   eigenvalues move into the stable region, at the least cost in loss.
4. Certify (``stability.logarithm``, ``stability.factorization``, ``stability.pool``).
   The logarithm of the map is ``A``. It is accepted once a ``Q`` proves it stable in
   float64, and its transient growth is within the limit.
5. Refine (``solvers.dispatch``, ``solvers.descent``, ``losses``). Uneven times, RK4, a
   linear hold and longer horizons give losses that are not quadratic.
   Levenberg-Marquardt minimises them, and the result goes through steps 3 and 4.

``selection`` chooses the rank, the ridge and the horizon, by trial fits.
``solvers.adam`` is the paper's own recipe, and ``reporting`` builds the report.

Terms used throughout:

- The *frame* is the solver's whitened coordinates. Its unit of time is one step.
- *Constants* are the coordinates that never change within a run. The others are the
  *moving* states.
- The *drive* of a step is its inputs, followed by their change under a linear hold.
- A *generator* is the continuous-time matrix ``[A | b | B]`` in the frame, which acts
  on ``[moving, constants, inputs]``. Its *step map* ``[K | G]`` is the exact
  discretisation over one step.
- The *measured* states are those that the user recorded, before any observables.
- The *baseline* is the same fit without the constraint (``Options.stable`` is false).

Shapes use r for the order of the model, d for its moving states, k = r - d for its
constants, m for the inputs, and width = r + m. Samples are rows.
"""
