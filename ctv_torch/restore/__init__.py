"""One call for each task, on tensors, NumPy arrays and PIL images."""
