"""What the policies are built from: the queue, Hedge, adaptive descent and the prox step."""
