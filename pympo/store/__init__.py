"""The container in which any model, adapter or checkpoint is stored, and its migrations."""
