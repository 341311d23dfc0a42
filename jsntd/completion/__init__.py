"""`complete`: the Tucker tensor plus a local term, with an interval for the reading in each gap."""
