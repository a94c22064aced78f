# HANDOVER
from .codec import *  # noqa: F403
