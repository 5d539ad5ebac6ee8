"""Layers of ties: formulas, fitting, formation and diagnostics."""
