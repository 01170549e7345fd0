"""What is `SmoothingSpline`'s own: its arguments, routes, checks and curves."""
