"""Building blocks for compiled code: random streams and fixed-capacity slots."""
