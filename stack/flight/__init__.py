"""What flies the drones. Each stage is a pure step: records and the time in, a record out."""
