"""The papers' steps as public functions: checks, and then code that the estimators share."""
