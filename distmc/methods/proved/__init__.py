"""Proved results: choose how to draw and which rule to feed, freeze both, and feed it fresh, bounded draws."""
