"""What a user asks for, from start to end. The commands and the Python API both call these."""
