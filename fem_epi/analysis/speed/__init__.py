"""How fast an infection spreads into the disease-free state."""
