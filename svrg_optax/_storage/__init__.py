"""Stored gradients: their formats, a table's rows, and what each platform's compiler needs."""
