"""Random and quasi-random numbers, addressed by name."""
