"""Tables and plots. They take arrays and frames, and know no model."""
