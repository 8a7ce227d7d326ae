"""When to stop: the tolerance, and one file for each rule."""
