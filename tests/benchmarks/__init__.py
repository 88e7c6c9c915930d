"""`make bench`: what a step costs, beside the reference path and the peers."""
