"""Decides how a run ends: the stopping test, the certificates, and when each is tried."""
