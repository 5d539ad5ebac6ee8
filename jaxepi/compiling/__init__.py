"""From a pure step of one replicate to a batch that runs: stages, their compiled code, and segments of steps."""
