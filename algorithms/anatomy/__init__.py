"""Brain masks, registration, tissues and regions."""
