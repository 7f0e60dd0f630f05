"""Compressing the weights of any trained model: calibrate, allocate, fit."""
