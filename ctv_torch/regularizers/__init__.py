"""The regularisers, which turn a weight, a norm and an operator into penalties.

Each is one file, and one line of `ctv_torch.catalogue`.
"""
