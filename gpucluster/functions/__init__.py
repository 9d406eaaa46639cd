"""The steps that the methods are made of, as public functions: checks, and then the estimators' own code."""
