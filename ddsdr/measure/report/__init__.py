"""From the receiver's rows to the reported ones: references, range and speed."""
