# HANDOVER
from .pool import Outcome

__all__ = ["Outcome"]
