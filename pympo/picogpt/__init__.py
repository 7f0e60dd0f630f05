"""PicoGPT, the paper's model: its forward pass, its sampling, its training runs and its files."""
