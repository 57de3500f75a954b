"""How agents talk to their neighbours: graphs, links, gossip and the transport between ranks."""
