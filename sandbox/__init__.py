"""`make sandbox`: the test rig's servers, a few nodes and the scheduler, to try by hand."""
