"""Method "triton". `call` and `operations` load with the layers, and the rest at its first use."""
