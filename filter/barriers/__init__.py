"""What is safe: functions, shapes, Booleans, connectivity and localisation."""
