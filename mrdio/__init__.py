"""MRD messages and headers, and their bytes on ZeroMQ, TCP and disk."""
