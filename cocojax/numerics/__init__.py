"""Arithmetic that stays accurate, finite and fast, whatever it is used for."""
