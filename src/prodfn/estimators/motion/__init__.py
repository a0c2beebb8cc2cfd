"""The law of motion of productivity, and the moments of its innovations."""
