"""Each verb's arguments, defined once for its function, its flags and its stored request.

Nothing here imports torch until a value needs it, so `pympo --help` and a usage error are quick.
"""
