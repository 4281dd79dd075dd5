"""The one trainer behind `train`, `compare` and `study`."""
