# HANDOVER
from .modal import OutputWindows

__all__ = ["OutputWindows"]
