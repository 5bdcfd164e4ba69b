"""The public functions and classes. They check arguments and delegate."""
