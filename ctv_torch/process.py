"""The process that imported the package. Code that is imported later can't tell that from a forked child."""

import os

FIRST_PROCESS = os.getpid()
