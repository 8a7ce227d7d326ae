"""Point streams, learned maps, and moments that merge."""
