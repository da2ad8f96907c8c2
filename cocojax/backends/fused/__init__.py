"""Back ends that compile a scan of rounds into one kernel of their own."""
