"""Result classes, their stored format, and the one way to save."""
