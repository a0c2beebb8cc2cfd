"""What follows an estimate: markups, decompositions and fits by group."""
