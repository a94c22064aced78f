# HANDOVER
from .system import *  # noqa: F403
