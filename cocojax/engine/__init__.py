"""`simulate`: the scan over rounds, the score and the recording."""
