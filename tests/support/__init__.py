"""What the tests share: independent references, small problems and ways to run the command."""
