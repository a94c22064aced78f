# HANDOVER
from .dictionaries import *  # noqa: F403
