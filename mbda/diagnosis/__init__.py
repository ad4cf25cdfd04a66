"""Each warning's test, text and remedy."""
