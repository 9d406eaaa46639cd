"""The application: from a file to a report. It is built on the library, which never imports it."""
