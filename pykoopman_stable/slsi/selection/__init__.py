"""Choose the rank, the ridge and the horizon of a fit."""
