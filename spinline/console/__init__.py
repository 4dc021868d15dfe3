"""The web console: a page, and a process beside the server that reads the spool for it."""
