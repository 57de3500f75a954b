"""Agents that talk only to their neighbours: graphs, gossip, the in-process and MPI transports."""
