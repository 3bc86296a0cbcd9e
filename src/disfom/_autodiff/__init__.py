"""What the layers of torch and JAX share: their arguments, their work on the host, and its
derivative."""
