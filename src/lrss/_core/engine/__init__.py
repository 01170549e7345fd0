"""The solver of a GAM's penalized problem. It sees sums, and knows no rows, terms or families."""
