# HANDOVER
from .summary import *  # noqa: F403
