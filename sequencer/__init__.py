"""Protocols, shot lists, phantoms and the simulated scanner."""
