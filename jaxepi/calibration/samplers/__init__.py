"""Samplers of the posterior: importance sampling of whole runs, and sequential Monte Carlo."""
