# HANDOVER
from .solving import Horizon

__all__ = ["Horizon"]
