"""What each of JAX's operations means, in instructions or in simpler operations."""
