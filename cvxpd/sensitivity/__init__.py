"""How a solution moves with its data: the optimality conditions as a fixed point of proxes, and their linearisation."""
