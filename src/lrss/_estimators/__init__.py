"""The public classes, which join an estimator to its storage, plots and reports."""
