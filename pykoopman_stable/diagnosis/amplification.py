# HANDOVER
from .closure import weak_finding as weak_finding
