# HANDOVER
from .scoring import summarise_residuals

residuals_of = summarise_residuals
