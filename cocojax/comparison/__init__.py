"""Policies side by side: the field of rivals, summaries, growth rates and conformance."""
