"""How agents talk to their neighbours: links, gossip and the transport between ranks."""
