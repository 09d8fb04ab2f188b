"""Factories that wire interfaces into Nipype graphs."""
