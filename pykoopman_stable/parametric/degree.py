# HANDOVER
from .family import MAX_PARAMETERS

__all__ = ["MAX_PARAMETERS"]
