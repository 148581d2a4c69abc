"""What `voltvar calibrate` says and writes."""
