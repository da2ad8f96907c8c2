"""Back ends that compile many rounds into one kernel."""
