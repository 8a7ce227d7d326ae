"""Maps from uniform numbers to weighted points of the unit cube, and how each is fitted."""
