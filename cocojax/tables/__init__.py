"""Tables of numbers as people save them, with a row for each round and a column for each expert."""
