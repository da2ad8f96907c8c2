"""How the compiler refuses a program."""


class Declined(Exception):
    """A program has something that the compiler cannot take. The message names it."""
