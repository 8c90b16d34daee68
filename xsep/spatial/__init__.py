"""Microphone geometry, steering vectors and direction finding."""
