"""Games in which players choose among a few actions, under private shocks."""
