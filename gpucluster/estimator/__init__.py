"""What the estimators share: settings, input checks, the sample, publishing and prediction."""
