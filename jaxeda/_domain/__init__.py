"""From the user's space and start to the flat box that algorithms search."""
