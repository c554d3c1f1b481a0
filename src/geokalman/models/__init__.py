"""State-space models, the terms that add, and their exact discretisation."""
