"""Work that gives the same summary wherever it runs, and the estimators that several methods build on it."""
