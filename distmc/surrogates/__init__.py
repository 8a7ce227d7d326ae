"""Functions near the integrand whose integrals are known."""
