"""Solving an energy: the plan, the loop, and when to stop."""
