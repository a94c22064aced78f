"""Turns the data that a user passes into checked arrays. Nothing here is public.

All data takes the same path:

1. ``containers`` is the door. It turns an array, a list, or a pandas, polars, Dask or
   xarray object into a ``Table`` (see ``table``): the values, the names of the columns
   and the index of the rows. ``xarrays`` does the part that flattens fields. No later
   step asks which library the data came from.
2. ``indexes`` checks that the rows of ``x`` and ``u`` belong together.
3. ``clock`` converts time stamps to the model's unit of time. It builds on ``times``
   (dates as seconds) and ``calendars`` (months and business days).
4. The path then forks:

   - For a fit, ``record`` learns the ``Schema`` of the data, and ``shapes`` builds the
     ``Record`` of its runs.
   - For a fitted model, the ``Reader`` in ``reader`` reads the data by that ``Schema``.
     It gives a ``Series`` to predict from, or a ``Record`` to score.

5. ``gaps`` cuts runs at missing values. ``sampling`` cuts them at skipped times, or
   resamples them on an even grid. Each kind of model chooses among these.

Memory maps and Dask arrays of a ``Record`` pass steps 1 to 4 without being loaded.

Samples are rows. Shapes use n for the measured states and m for the inputs. A *run* is
one trajectory. *Stamps* are times as the user wrote them, which may be dates, and
*times* are numbers in the model's unit.
"""
