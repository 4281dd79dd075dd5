"""The runs behind docs/results.md and docs/cost.md, and the tables and figures made from them."""
