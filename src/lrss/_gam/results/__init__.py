"""The fitted state; predictions, effects, tests and intervals."""
