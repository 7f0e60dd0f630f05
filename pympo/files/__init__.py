"""pympo's own file formats, and those that it shares with Julia and NumPy."""
