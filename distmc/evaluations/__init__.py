"""The folder that keeps every point with its value."""
