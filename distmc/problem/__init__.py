"""Checks and adapts the user's function and domain, once. Methods see only the unit cube."""
