"""The routes through the stages, for each method and for streams."""
