"""What the layers of torch and JAX share: their arguments, the way to the host, and derivatives."""
