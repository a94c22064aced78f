"""The paper's method: stable linear system identification, ``A = (J - R) Q``."""
