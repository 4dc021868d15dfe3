"""Files and values that people type: text in any encoding, tables, settings."""
