"""A training run on disk: its settings, its folder, and carrying it out so that nothing is lost."""
