"""MRI markers of cerebral small vessel disease."""
