"""`auto` for evidence: find all of the posterior, sample it, and check the sample by chains."""
