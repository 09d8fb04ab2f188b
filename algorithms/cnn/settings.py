"""The ranges of the settings that `calibrate` chooses."""

STRICTNESS_RANGE = (-4.0, 8.0)  # float32 resolves no probability much nearer to 1
LARGEST_MIN_SIZE_MM3 = 200
