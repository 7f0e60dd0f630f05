"""Compressing the linear layers of any trained model: calibrate, allocate, fit."""
