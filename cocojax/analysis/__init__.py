"""What is worked out from runs: the best action in hindsight, and statistics over seeds."""
