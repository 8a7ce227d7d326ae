"""The file that a run continues from: a portable layer for any later code, and the exact state for the same code."""
