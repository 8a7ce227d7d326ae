"""Methods that reach a small support in steps, on one population of Markov chains."""
