"""Checking a layer by simulating it alone."""
