"""Results for people: numbers, text and figures."""
