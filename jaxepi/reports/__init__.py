"""The tables and figures that the command line writes. Nothing here is public."""
