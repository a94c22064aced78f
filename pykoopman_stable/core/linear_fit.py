# HANDOVER
from .linear import *  # noqa: F403
