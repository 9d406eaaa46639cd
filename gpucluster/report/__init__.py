"""The public home of the plots, which the application draws."""
