# HANDOVER
from .messages import *  # noqa: F403
