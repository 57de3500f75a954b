"""Each variant of an algorithm as one object, the table of them, and the planner that chooses."""
