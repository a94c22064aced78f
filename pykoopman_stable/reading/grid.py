# HANDOVER
from .sampling import grid_positions as places_of
from .sampling import held_means, nearest_means
from .sampling import require_grid_size as require_grid
from .sampling import resample_on_grid as on_grid

__all__ = ["held_means", "nearest_means", "on_grid", "places_of", "require_grid"]
