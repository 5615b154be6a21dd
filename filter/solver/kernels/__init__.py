"""The compiled solver. Every kernel works in place on one `layout.WORKSPACE` record, called `w`."""
