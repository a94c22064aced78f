"""What the data shows of a fit: findings, scores, residuals and modes."""
