"""The scan as a primitive of JAX: tracing it, batching it and differentiating it."""
