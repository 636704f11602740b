"""What is saved: the locked design and the enrolment log. docs/formats.md specifies both."""
