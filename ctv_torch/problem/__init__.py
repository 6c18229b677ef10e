"""From a user's arguments to an `Energy`, which is the only form of a problem below the public functions."""
