# HANDOVER
from .modal import MOST_DAMPING, ModalPoint

__all__ = ["MOST_DAMPING", "ModalPoint"]
