"""What all packages share: errors, pytrees, checks of arguments, and the machine's limits."""
