# HANDOVER
from .statistics import box_pierce_ratio

__all__ = ["box_pierce_ratio"]
