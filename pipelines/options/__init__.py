"""Command-line options by topic. They import nothing heavy, so that --help is quick."""
