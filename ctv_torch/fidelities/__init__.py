"""The data terms. Each is one file, and one line of `ctv_torch.catalogue`."""
