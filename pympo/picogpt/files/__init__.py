"""A PicoGPT's files: pympo's own, and those that it shares with Julia and NumPy."""
