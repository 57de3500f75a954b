"""The first phase: walk the expression tree, and record each atom and constraint on a tape, by a rule for each."""
