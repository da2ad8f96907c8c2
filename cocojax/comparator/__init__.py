"""The best feasible action in hindsight."""
