# HANDOVER
from .runs import *  # noqa: F403
