"""Random equations, an independent solver for them, and the changes that must not matter."""
