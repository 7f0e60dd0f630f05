"""Everything that pympo reads from or writes to disk."""
