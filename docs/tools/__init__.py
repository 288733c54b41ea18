"""What builds the manual's site, and keeps the generated parts of its pages current."""
