"""What follows from a fit: covariances, tests, predictions, effects, resampling and selection."""
