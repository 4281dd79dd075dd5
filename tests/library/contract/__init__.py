"""What every exported transformation must do. The `method` fixture runs each test on all."""
