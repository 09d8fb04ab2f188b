"""What a BIDS dataset holds: its images, filters, inheritance and the choice among scans."""
