"""What the commands share: flags, paths, the loop over files, and how they speak."""
