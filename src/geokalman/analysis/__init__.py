"""From a series to its verdict. Numbers and coded findings only: the sentences are in `report`."""
