"""Linear maps that keep their structure, and the block matrix that is made of them."""
