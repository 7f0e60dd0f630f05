"""PyTorch modules with MPO weights, for any model."""
