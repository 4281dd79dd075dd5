"""The paper's analyses: definitions as data, one runner and one report."""
