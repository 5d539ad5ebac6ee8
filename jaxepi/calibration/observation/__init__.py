"""How runs are observed: targets, their periods and groups, and the distributions of their values."""
