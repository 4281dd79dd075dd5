"""The one way to make many runs: definitions as data, a runner, records and a report."""
