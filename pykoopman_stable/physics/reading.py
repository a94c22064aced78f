# HANDOVER
from .laws import read_laws, require_real_laws

__all__ = ["read_laws", "require_real_laws"]
