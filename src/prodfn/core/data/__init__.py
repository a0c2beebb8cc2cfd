"""From a user's frame to the rows that a model uses, and back."""
