"""The public calls, which check their arguments and join a problem, a method and a result."""
