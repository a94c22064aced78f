"""The public estimators: arguments in, results out."""
