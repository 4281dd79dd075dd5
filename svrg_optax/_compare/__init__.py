"""`compare`: whether α-SVRG helps on the user's own loss and data."""
