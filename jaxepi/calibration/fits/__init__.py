"""What a fit gives back: its tables, errors, checks and figures."""
