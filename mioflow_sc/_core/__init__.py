"""The mathematics, on arrays and tensors."""
