"""Recipes, optimisers, the training loop and evaluation."""
