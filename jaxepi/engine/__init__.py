"""A frozen model, its pure `init` and `step`, and what can be recorded of them."""
