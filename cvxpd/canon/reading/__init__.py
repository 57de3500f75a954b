"""First, read the tree: a rule for each atom and constraint writes it on a tape."""
