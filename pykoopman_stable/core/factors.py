# HANDOVER
from .lowrank import *  # noqa: F403
