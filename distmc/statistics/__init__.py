"""Numbers at any scale, and summaries of them that merge."""
