"""Study files: a network, its uncertainty and its limits in; a verified decision out."""
