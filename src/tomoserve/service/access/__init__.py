"""Who may do how much: API keys, limits and the audit log."""
