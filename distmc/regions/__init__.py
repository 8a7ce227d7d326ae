"""Boxes that tile the unit cube, the rules for one box, and which to divide next."""
