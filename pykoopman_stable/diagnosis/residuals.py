# HANDOVER
from .scoring import residuals_of as residuals_of
