"""The engine's methods, metrics and termination, for a form that is spread over a network."""
