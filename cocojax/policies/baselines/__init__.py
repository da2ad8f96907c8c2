"""Prior work, one policy a file."""
