"""Records of dynamic resource allocation (DRA): what drivers offer, and what pods claim."""
