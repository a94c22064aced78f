# HANDOVER
from .modes import *  # noqa: F403
