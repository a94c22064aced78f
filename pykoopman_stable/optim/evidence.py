# HANDOVER
from .statistics import best_ridge, evidence_costs

__all__ = ["best_ridge", "evidence_costs"]
