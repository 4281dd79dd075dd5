"""Makes every measured number, table and plot in the manual from the committed records."""
