"""What stands behind the functions of `import smallvessel`."""
