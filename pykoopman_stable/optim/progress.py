# HANDOVER
from .solving import Progress

__all__ = ["Progress"]
