"""Tests of what the estimators assume, and the rule that says whether a rejection matters."""
