# HANDOVER
from .laws import lifted_laws, require_lawful

__all__ = ["lifted_laws", "require_lawful"]
