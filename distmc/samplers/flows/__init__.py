"""Mixtures of autoregressive flows over the normal quantiles of the cube, and how they are fitted."""
