# HANDOVER
from .summarize import Glimpse

__all__ = ["Glimpse"]
