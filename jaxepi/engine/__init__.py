"""Models, and the compiled programs that run them."""
