"""A run's directory and its files: checkpoints, results and series. It knows no physics."""
