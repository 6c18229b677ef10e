"""`python -m ctv_torch` is the `ctv` command."""

import sys

from ctv_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
