"""What was found, put into the fields of a result and into warnings."""
