"""What all GMM estimators share: the search, the choice among roots, and the S-set."""
