# HANDOVER
from .closure import amplification_finding

weak_finding = amplification_finding
