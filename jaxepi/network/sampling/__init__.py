"""From a law to ties: planned on the host, and drawn under jit."""
