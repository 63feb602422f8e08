"""How often the span is solved, and which of those passes is believed."""
