"""The two engines that simulate trials, by cell or by subject, and the result columns of both."""
