"""Building blocks that know no model: panels, algebra, resampling and parallel work."""
