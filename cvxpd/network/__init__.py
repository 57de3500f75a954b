"""Decentralized optimization: the graph, communication along its edges, and the solver that runs on it."""
