# HANDOVER
from .xarrays import align_runs as in_run_order
from .xarrays import is_xarray
from .xarrays import rows_to_xarray as restored
from .xarrays import runs_to_pandas as table_over_runs

__all__ = ["in_run_order", "is_xarray", "restored", "table_over_runs"]
