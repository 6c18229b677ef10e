"""The back ends. Each advances a method on an energy, or says why it can't."""
