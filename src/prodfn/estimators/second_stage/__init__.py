"""The second stage that estimators share: a law of motion, its innovation, and instruments."""
