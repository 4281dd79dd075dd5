import os

ON_DEVICE = bool(os.environ.get("SVRG_TEST_ON_DEVICE"))  # As `make check-device` sets it.
