"""The process and its machine: devices, threads, safe writing and progress."""
