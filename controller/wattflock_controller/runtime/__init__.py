"""The running controller: the dispatch cycle, its config, and the routing of incoming messages."""
