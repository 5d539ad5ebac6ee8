"""`simulate`, which joins the runner to the results."""
