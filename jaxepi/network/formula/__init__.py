"""From a formula's text to terms, and the statistics that they count."""
