"""Layers that need no fit."""
