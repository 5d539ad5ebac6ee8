"""From targets to coefficients, on the host."""
