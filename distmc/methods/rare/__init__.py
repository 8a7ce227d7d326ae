"""The method behind `probability`: climb to every region of a rare event, then sample them all afresh."""
