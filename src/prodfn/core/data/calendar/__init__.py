"""Turn a time column, however it is spelled, into whole numbers on a calendar."""
