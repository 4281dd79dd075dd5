"""`make check-device`: tests and times the library on whatever devices JAX finds."""
