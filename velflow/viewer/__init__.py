"""`velflow view`: a page in the browser to check velocities and correct them."""
