"""Transformers with Matrix Product Operator layers."""
