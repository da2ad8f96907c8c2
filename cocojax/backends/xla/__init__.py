"""Back ends that leave the round to XLA, in the form that XLA runs fastest."""
