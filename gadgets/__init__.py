"""The gadget API, the built-in gadgets, chains of them, and the server."""
